"""Following a MATLAB script through its conditions, loops and functions.

A condition that can be worked out picks its arm. Otherwise every arm is followed, and a variable is
known afterwards only where they all agree. A loop's body counts as run any number of times.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from dphi_mpi.plants.matlab.assignments import Assigner, Library
from dphi_mpi.plants.matlab.expressions import evaluate
from dphi_mpi.plants.matlab.statements import Block, Statement, parse_script
from dphi_mpi.plants.matlab.values import NotFollowedError, Unknown, Variables, either


def final_variables(text: str, library: Library) -> tuple[Variables, list[str]]:
    """The variables at the end of a script, or of a file's main function; and its outputs."""
    code, outputs = parse_script(text), []
    for place, item in enumerate(code):
        if isinstance(item, Block) and _is_function(item):
            outputs = re.findall(r"\w+", item.head.text.rpartition("=")[0])
            if not any(isinstance(each, Block) or "=" in each.text for each in code[:place]):
                # MATLAB refuses code after the function's end, so it is not clear if that counts.
                after = [each for each in code[place + 1 :] if not _is_function(each)]
                doubtful = [Block([(Statement("try", "", _line(each)), [each])]) for each in after]
                code = [*item.arms[0][1], *doubtful]
            break
    follower = _Follower(Assigner(library))
    ended = follower.through(code, {})
    return follower.merged([ended, *follower.returns], follower.return_line) or {}, outputs


def _is_function(item: Statement | Block) -> bool:
    return isinstance(item, Block) and item.head.keyword == "function"


def _line(item: Statement | Block) -> int:
    return item.head.line if isinstance(item, Block) else item.line


class _Follower:
    """Carries the variables through code. None in their place means that the code is not reached.

    Attributes:
        returns: the variables at each `return` that may be reached.
        return_line: the line of the last of those.
    """

    def __init__(self, assigner: Assigner) -> None:
        self._assigner = assigner
        self.returns: list[Variables] = []
        self.return_line = 0
        self._breaks: list[Variables] = []  # the same for `break` and `continue`

    def through(self, code: Sequence[Statement | Block], start: Variables) -> Variables | None:
        """The variables after this code."""
        variables: Variables | None = start
        for item in code:
            if variables is None:
                break
            if isinstance(item, Block):
                variables = self._after_block(item, variables)
            elif item.text == "return":
                self.returns.append(variables)
                variables, self.return_line = None, item.line
            elif item.text in ("break", "continue"):
                self._breaks.append(variables)
                variables = None
            else:
                variables = self._assigner.after(item, variables)
        return variables

    def merged(self, outcomes: Sequence[Variables | None], line: int) -> Variables | None:
        """What is known if any of these outcomes may be the true one."""
        reached = [outcome for outcome in outcomes if outcome is not None]
        if not reached:
            return None
        known = dict(reached[0])
        for outcome in reached[1:]:
            for name, value in outcome.items():
                known[name] = either(known.get(name, value), value, line)
        return known

    def _after_block(self, block: Block, variables: Variables) -> Variables | None:
        if block.head.keyword == "if":
            return self._after_if(block, variables)
        if _is_function(block) and not block.closed:
            return variables  # only a nested function, which has an `end`, shares the variables
        return self._after_repeats(block, variables)

    def _after_if(self, block: Block, variables: Variables) -> Variables | None:
        outcomes = []
        for head, body in block.arms:
            holds = head.keyword == "else" or self._holds(head.text, variables)
            if holds is not False:
                outcomes.append(self.through(body, variables))
            if holds:
                return self.merged(outcomes, block.head.line)
        return self.merged([variables, *outcomes], block.head.line)

    def _holds(self, condition: str, variables: Variables) -> bool | None:
        """Whether a condition is true, or None if that cannot be worked out."""
        try:
            entries = evaluate(condition, variables).known
        except NotFollowedError:
            return None
        return bool(entries.size and entries.all())

    def _after_repeats(self, block: Block, variables: Variables) -> Variables:
        """After a block whose arms may each run any number of times, until nothing more is lost."""
        line, outer_breaks = block.head.line, len(self._breaks)
        counter = re.match(r"\(?\s*(\w+)\s*=", block.head.text)
        is_for = block.head.keyword in ("for", "parfor")
        counters = {counter[1]: Unknown(line)} if counter and is_for else {}
        while True:
            outcomes = [self.through(body, {**variables, **counters}) for _, body in block.arms]
            after = self.merged([variables, *outcomes, *self._breaks[outer_breaks:]], line)
            assert after is not None
            if after == variables:
                return after
            variables = after
