"""A gevent runtime for pykka, with OTP's supervision. It patches nothing and knows nothing of MQTT."""

from supervisors._actor import Actor, handles
from supervisors._greenlet import GreenletActor
from supervisors._ref import Figures, Mail, Ref
from supervisors._signals import (
    SETTLED,
    CrashReport,
    Down,
    Killed,
    MailboxFullError,
    RestartBudgetError,
    Undelivered,
)
from supervisors._spec import Child, Restart, Strategy
from supervisors._supervisor import StartChild, Supervisor
from supervisors._system import System
from supervisors._timers import Timer
from supervisors._watch import Watch

__all__ = [
    "SETTLED",
    "Actor",
    "Child",
    "CrashReport",
    "Down",
    "Figures",
    "GreenletActor",
    "Killed",
    "Mail",
    "MailboxFullError",
    "Ref",
    "Restart",
    "RestartBudgetError",
    "StartChild",
    "Strategy",
    "Supervisor",
    "System",
    "Timer",
    "Undelivered",
    "Watch",
    "handles",
]
