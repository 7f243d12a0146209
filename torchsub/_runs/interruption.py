"""The result that a `KeyboardInterrupt` from `maximize` carries."""

from __future__ import annotations

from contextlib import suppress

from torch import Tensor

from .._methods.base import Method, Run
from .._oracle.oracle import Oracle
from .._process.interrupts import deferred_interrupts
from .greedy import Selection, Trace
from .result import Result


class PicksSoFar:
    """What a call to `maximize` has found. `maximize` and `solve` keep it up to date.

    Each attribute changes in one assignment, so it is valid wherever an interrupt arrives. Of those
    that are set, the last in this list gives the picks.

    Attributes:
        run: set once the arguments have been checked.
        growing: the greedy run that is under way, with its method.
        finished: a complete set of picks. It is kept while a second knapsack run or an exact rerun
            is under way, since their picks are worth less until they are nearly complete.
        result: that of the whole call.
        earlier: the picks of an earlier stage, which come before `growing` or `finished`.
    """

    run: Run | None = None
    growing: tuple[Method, Selection] | None = None
    finished: tuple[Method, Trace] | None = None
    result: Result | None = None
    earlier: Tensor | None = None

    def result_after(self, interrupt: KeyboardInterrupt, oracle: Oracle) -> Result | None:
        """Return the result for `interrupt`, or None if the run had not been set up.

        The ranks exchange nothing here unless all are known to be handling this interrupt.
        """
        if oracle.ranks.all_raise(interrupt):
            with suppress(RuntimeError):  # a rank has exited since
                return self._agreed_result(oracle)
        if self.result is not None or self.run is None:
            return self.result
        return _result(self.run, *self._picks(self.run), int(self.run.calls))

    def _agreed_result(self, oracle: Oracle) -> Result | None:
        """Return the first rank's picks on every rank. The others may be a step ahead or behind."""
        run, outcome = self.run, None
        if run is not None:
            method, trace = self._picks(run)
            outcome = method, trace.picks.tolist(), int(run.calls)
        outcomes = oracle.reduce(outcome, lambda each: [] if None in each else each)
        if run is None or not outcomes:
            return None
        methods, picks, calls = zip(*outcomes)
        if any(each != picks[0] for each in picks):
            trace = Trace(trace.picks.new_tensor(picks[0]))
        return _result(run, methods[0], trace, sum(calls))

    def _picks(self, run: Run) -> tuple[Method | None, Trace]:
        method, trace = self._picks_of_stage(run)
        return method, trace if self.earlier is None else Trace(self.earlier).followed_by(trace)

    def _picks_of_stage(self, run: Run) -> tuple[Method | None, Trace]:
        if self.finished is not None:
            return self.finished
        if self.growing is None:
            return None, Trace(run.problem.initial[:0])
        method, selection = self.growing
        return method, selection.trace()


def attach_result(interrupt: KeyboardInterrupt, so_far: PicksSoFar, oracle: Oracle) -> None:
    """Set `interrupt.result`. Another Ctrl-C meanwhile is ignored, so that it loses no picks."""
    with suppress(KeyboardInterrupt), deferred_interrupts():
        vars(interrupt)["result"] = so_far.result_after(interrupt, oracle)


def _result(run: Run, method: Method | None, trace: Trace, calls: int) -> Result | None:
    """Return the result, or None if the picks have no value, as for a singular log-determinant."""
    try:
        return Result(run, method, trace, calls)
    except ValueError:
        return None
