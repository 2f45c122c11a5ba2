from concurrent.futures import ThreadPoolExecutor

import gevent

from broker.config import load_settings
from broker.routing.dispatcher import Dispatcher
from broker.routing.messages import ROUTER, Remove
from broker.routing.queue import Queue
from broker.routing.router import Router
from broker.telemetry import Counters
from supervisors import Child, System
from tests.support.waiting import PATIENCE


def test_the_mail_of_a_registry_that_has_stopped_is_still_handled():
    def run():
        settings, counters = load_settings(), Counters()
        spec = Child(ROUTER, Router, (Dispatcher(settings, counters, False), "a registry that has gone"))
        router = System.of_this_thread().spawn(spec)
        try:
            router.ask(Remove(Queue("last", settings.default_zone, counters), ()), timeout=PATIENCE)
            return router.is_alive()
        finally:
            router.stop()
            gevent.get_hub().destroy()

    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(run).result()
