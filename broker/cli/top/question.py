"""What `top` asks of the node."""

from dataclasses import dataclass

from broker.cli.actor_text import Row, kind_rows, tree_rows
from broker.cli.api import Api
from broker.cli.output import Failure

_TREE_CHILDREN = 8


@dataclass(frozen=True, slots=True)
class Question:
    sort: str = "cpu"
    kind: str | None = None
    match: str = ""
    limit: int = 50
    as_tree: bool = False


def ask(api: Api, question: Question, interval: float) -> tuple[Row, list[Row]]:
    """The node's status and the table's rows."""
    window = 2 * interval + 1
    if question.as_tree:
        tree = api.get("tree", window=window, children=_TREE_CHILDREN)
        node = api.get("status")
        if node["rates"] is None:
            raise Failure("the node has just restarted")
        return node, [*tree_rows(tree), {}, *kind_rows(tree)]
    query = {"sort": question.sort, "kind": question.kind, "match": question.match or None}
    reading = api.get("top", limit=question.limit, window=window, **query)
    return reading["node"], reading["actors"]
