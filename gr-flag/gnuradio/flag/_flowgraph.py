"""What a block needs to know of its flowgraph, and GNU Radio does not tell it.

GNU Radio keeps no reference to a Python block, and crashes if one is collected. It also calls `stop` and `start` on
`lock` and `unlock`, just as at the stream's end and beginning. So each flowgraph or hierarchical block that connects
one of ours is given a `Keeper`, which holds the blocks and sees those two calls.
"""

import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any

from gnuradio import gr

_unattached: set["Keeper"] = set()  # A hierarchical block's own Python object can be collected while it runs.


def _method(graph: Any, name: str) -> Callable[[], Any]:
    """It does not keep `graph` alive: in a cycle, a flowgraph's files and sockets would stay open for too long."""
    if getattr(method := getattr(graph, name), "__self__", None) is not graph:
        return method
    return functools.partial(method.__func__, weakref.proxy(graph))


class Keeper:
    """`members` are our blocks, and the keepers of the hierarchical blocks inside."""

    def __init__(self, graph: Any) -> None:
        self.members: set[Any] = set()
        self._graph: Callable[[], Any] = weakref.ref(graph) if isinstance(graph, gr.top_block) else lambda: None
        self._parent: Callable[[], Keeper | None] = lambda: None
        self._locks = 0
        vars(graph)["lock"] = functools.partial(self._lock, _method(graph, "lock"))
        vars(graph)["unlock"] = functools.partial(self._unlock, _method(graph, "unlock"))
        if not self._graph():
            _unattached.add(self)
            vars(graph)["to_basic_block"] = functools.partial(self._attach, _method(graph, "to_basic_block"))

    @staticmethod
    def of_caller() -> "Keeper | None":
        """That of the flowgraph or hierarchical block which is connecting something."""
        frame = inspect.currentframe()
        while frame and not isinstance(frame.f_locals.get("self"), gr.top_block | gr.hier_block2):
            frame = frame.f_back
        if not frame:
            return None
        graph = frame.f_locals["self"]
        return vars(graph).get("_flag_keeper") or vars(graph).setdefault("_flag_keeper", Keeper(graph))

    def _attach(self, to_basic_block: Callable[[], Any]) -> Any:
        if (parent := self.of_caller()) and parent is not self:
            parent.members.add(self)
            self._parent = weakref.ref(parent)
            _unattached.discard(self)
        return to_basic_block()

    def _top(self) -> "Keeper":
        parent = self._parent()
        return parent._top() if parent else self

    def flowgraph(self) -> Any:
        return self._top()._graph()

    def _blocks(self) -> list[Any]:
        return [block for each in self.members for block in (each._blocks() if isinstance(each, Keeper) else [each])]

    def _lock(self, lock: Callable[[], None]) -> None:
        self._top()._locks += 1
        for block in self._top()._blocks():
            block._rewiring = True
        lock()

    def _unlock(self, unlock: Callable[[], None]) -> None:
        top = self._top()
        top._locks, blocks = max(top._locks - 1, 0), top._blocks()
        for block in blocks:
            block._rewiring = True
        unlock()
        for block in blocks if not top._locks else ():
            if block._rewiring:  # It was not started again, so it has been taken out.
                block._rewiring = False
                block._close()


def keep(block: Any) -> Keeper | None:
    """Have the flowgraph that is connecting this block hold it. Without one it is held for good."""
    keeper = Keeper.of_caller()
    (keeper.members if keeper else _unattached).add(block)
    return keeper
