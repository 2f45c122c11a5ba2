"""A counter that crashes, is restarted, and keeps its address, its mail and its total."""

from dataclasses import dataclass

from supervisors import Actor, Child, Strategy, Supervisor, System, handles


@dataclass
class Tally:
    total: int = 0


@dataclass
class Add:
    text: str


class Read:
    pass


class Counter(Actor):
    def __init__(self, tally: Tally) -> None:
        super().__init__()
        self.tally = tally  # Each life is handed the same one.

    @handles(Add)
    def add(self, message: Add) -> None:
        self.tally.total += int(message.text)

    @handles(Read)
    def read(self, _: Read) -> int:
        return self.tally.total


def main() -> None:
    system = System.of_this_thread()
    app = system.spawn(Supervisor.spec("app", Strategy.ONE_FOR_ONE, [Child("counter", Counter, (Tally(),))]))
    counter = system.refs["counter"]

    for text in ("1", "2", "three", "4"):
        counter.tell(Add(text))
    print(f"total {counter.ask(Read())}, restarts {counter.figures().restarts}")

    app.stop()
    system.close()


if __name__ == "__main__":
    main()
