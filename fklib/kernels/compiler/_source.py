"""Write the source of a piece: a loop that calls one of a model's functions on a block.

In a *swarm* each particle has its own value of some parameters. Those follow its state in its row,
on a scale without bounds. The word of such a parameter says where its lower bound, its upper bound
and the size of its steps are.
"""

from typing import NamedTuple

import numpy as np

from fklib._core.symbols import FLOAT
from fklib.kernels.compiler import _draws
from fklib.kernels.compiler._kinds import Kind
from fklib.kernels.compiler._parameters import Parameters

_MOST_ROWS = 32
STATES = "sample_initial", "sample_transition"  # The roles that return them.

_ONCE = """
def piece(block, t, key, n, parameters, data, old_words, x_words, out_words):
    if not ({fits}):
        return -1
    y, width, out = {y}, out_words.size // n, out_view(out_words)
    {parameters}
    {time}
    {covariates}
    x_prev, x = view(old_words), view(x_words)
    x_prev_row, x_row = {row}, {row}
    rng, room = new_draws(), x_words
    if {draws}:
        room = np.empty(STREAM_WORDS + ({n_normals} + {n_uniforms}) * min(n, CHUNK))
        start_stream(key, block, as_words(room))
        put(rng, STREAM, room.ctypes.data)
    for start in range(0, n, CHUNK):
        size = min(n - start, CHUNK)
        if {draws}:
            first = (block << 8) + (start // CHUNK << 1)
            normals = unowned(room)[STREAM_WORDS : STREAM_WORDS + {n_normals} * size]
            uniforms = unowned(room)[STREAM_WORDS + normals.size :][: {n_uniforms} * size]
            if {n_normals}:
                call_filler(fill_normal(), (key, first, normals))
            if {n_uniforms}:
                call_filler(fill_uniform(), (key, first + 1, uniforms))
            lay_out(rng, NORMAL, normals, 8 * size, {n_normals})
            lay_out(rng, UNIFORM, uniforms, 8 * size, {n_uniforms})
        if {steered}:
            lay_out(rng, NORMAL, old_words, 8, old_words.size // n)
        for j in range(size):
            i = start + j
            begin(rng, NORMAL, i * (old_words.size // n) if {steered} else j)
            begin(rng, UNIFORM, j)
            value = function({arguments})
            {of_laws}
            if {length} != width:
                return {length} or -1
            {writing}
            if {steered}:
                data[0] = max(data[0], get(rng, NORMAL + USED))
            interleave()
    keep_alive(room)
    {faults}
    return 0
"""

# A few particles go through all the substeps while they are in the cache, a column for each state.
# Copies of the last one fill up the lanes.
# Substep -1 is a rehearsal on made-up numbers, which finds how many of each kind a particle takes.
_SUBSTEPS = """
def piece(block, t, key, n, parameters, data, old_words, x_words, out_words):
    if not ({fits}):
        return -1
    x, out, width = view(x_words), view(out_words), out_words.size // n - {extra}
    {parameters}
    opening, closing, n_substeps = {gap}
    dt, out_row = (closing - opening) / max(n_substeps, 1), {row}
    rng, hasty, notes = new_draws(), new_draws(), column(0)
    {columns}
    room = np.empty(STREAM_WORDS + (2 * MOST_ROWS + {extra}) * min(n + WIDE, COLUMN))
    start_stream(key, block, as_words(room))
    put(rng, STREAM, room.ctypes.data)
    rows, label = unowned(room)[STREAM_WORDS:], -(block + 1 << 40)
    n_normals = n_uniforms = 0
    for start in range(0, n, COLUMN):
        kept = min(n - start, COLUMN)
        size = kept + -kept % WIDE if {quick} and n > 2 * WIDE else kept
        if {extra}:
            label += 1
            call_filler(fill_normal(), (key, label, rows[: {extra} * size]))
        for j in range(size):
            i, notes[j] = start + min(j, kept - 1), 0
            {loading}
        for substep in range(-1 if {quick} and n_substeps and not start else 0, n_substeps):
            time = opening + max(substep, 0) * dt
            {covariates}
            real, label, normals = substep >= 0, label + 2, rows[: n_normals * size]
            uniforms = rows[normals.size :][: n_uniforms * size]
            if n_normals:
                call_filler(fill_normal(), (key, label - 1, normals))
            if n_uniforms:
                call_filler(fill_uniform(), (key, label, uniforms))
            lay_out(rng, NORMAL, normals, 8 * size, n_normals)
            lay_out(rng, UNIFORM, uniforms, 8 * size, n_uniforms)
            if {steered}:
                lay_out(rng, NORMAL, old_words, 8, old_words.size // n)
            count, failures = size if real else WIDE if size >= WIDE else 1, 0
            if {quick}:
                for j in range(0 if real else count):
                    rows[j] = 0.3 + j / (2 * WIDE)
                stride, spare = (8 * size, 0) if real else (0, MOST_ROWS)
                lay_out(hasty, NORMAL, normals, stride, n_normals + spare)
                lay_out(hasty, UNIFORM, uniforms, stride, n_uniforms + spare)
                for j in range(count):
                    put(hasty, MODE, QUICK)
                    put(hasty, FAULT, 0)
                    begin(hasty, NORMAL, j)
                    begin(hasty, UNIFORM, j)
                    {attempt}
                    done &= real & (get(hasty, FAULT) == 0)
                    {keeping}
                    used = get(hasty, NORMAL + USED) + 256 * get(hasty, UNIFORM + USED)
                    notes[j] = done + 2 * used
                    failures += not done
                    interleave()
                for j in range(0 if real else count):
                    n_normals = min(max(n_normals, notes[j] >> 1 & 255), MOST_ROWS)
                    n_uniforms = min(max(n_uniforms, notes[j] >> 9), MOST_ROWS)
                if not (real and failures):
                    continue
            for j in range(kept):
                if {quick} and notes[j] & 1:
                    continue
                i = start + j
                put(rng, MODE, PLAIN if {steered} else CAREFUL)
                begin(rng, NORMAL, i * (old_words.size // n) if {steered} else j)
                begin(rng, UNIFORM, j)
                if {steered}:
                    put(rng, NORMAL + USED, notes[j])
                value = function({arguments})
                if {length} != width:
                    return {length} or -1
                {writing}
                n_uniforms = min(max(n_uniforms, get(rng, UNIFORM + USED)), MOST_ROWS)
                if {steered}:
                    notes[j] = get(rng, NORMAL + USED)
                    data[0] = max(data[0], notes[j])
                else:
                    n_normals = min(max(n_normals, get(rng, NORMAL + USED)), MOST_ROWS)
            if get(rng, FAULT):
                break
        for j in range(kept):
            i = start + j
            {storing}
    keep_alive(room)
    {faults}
    return 0
"""


class Call(NamedTuple):
    """How a piece calls a function."""

    name: str  # As the user gave it.
    arguments: list[str]
    returned: Kind
    attributes: list[str]  # All that it reads, the methods of ``rng`` among them.
    state: Kind
    parameters: Parameters
    varying: tuple[str, ...]  # The parameters of a swarm.
    timed: bool  # Whether t is a time, and not the number of a step.
    steered: bool
    regular: bool  # Whether every step has the length that the parameters' last word gives.

    def _shared(self, rows: Kind, *, draws: bool) -> dict[str, object]:
        faults = (
            f"if get(rng, FAULT) & {1 << k}: raise ModelError({f'in {self.name}, {text}'!r})"
            for k, text in enumerate(_draws.FAULTS)
        )
        return {
            "parameters": self.parameters.unpacking(),
            "covariates": self.parameters.interpolating(),
            "steered": self.steered,
            "length": "len(value)" if rows.form is np.ndarray else "width",
            "faults": "\n    ".join(faults) if draws else "",
        }

    def _setting(self, name: str, k: int) -> str:
        return f"parameters[int(p{self.parameters.names.index(name)}) + {k}]"

    def _bounded(self, name: str, value: str) -> str:
        return f"bounded({value}, {self._setting(name, 0)}, {self._setting(name, 1)})"

    def _listed(self, **known: str) -> str:
        known |= {"t": "time"} if self.timed else {}
        return "".join(f"{known.get(name, name)}, " for name in self.arguments)

    def once(self, role: str, y_length: int, n_laws: int | None = None) -> str:
        """Call it once for each particle. It may return a law, or a tuple of ``n_laws``.

        An observation is a tuple of ``y_length`` numbers, or a vector if that is negative.
        """
        extra, draws = len(self.varying), role.startswith("sample")
        own = {
            name: self._bounded(name, f"x[u((i + 1) * (x.size // n) - {extra - k})]")
            for k, name in enumerate(self.varying)
        }
        states = {name: self.state.reading(name, extra) for name in ("x", "x_prev")}
        laws = ["value"] if not n_laws else [f"value[{k}]" for k in range(n_laws)]
        if draws:
            of_laws = ", ".join(f"{law}.sample(rng)" for law in laws)
        else:
            of_laws = " + ".join(f"observed({law}, y[{k}])" for k, law in enumerate(laws))
        counts = [
            min(sum(map(self.attributes.count, methods)), _MOST_ROWS) * draws
            for methods in (_draws.TAKE_A_NORMAL, _draws.TAKE_A_UNIFORM)
        ]
        if n_laws is not None and not draws:  # Read once, so that log(y!) can leave the loop.
            y_length = len(laws)
        y = (
            f"({''.join(f'data[{k}], ' for k in range(y_length))})"
            if y_length > 0
            else "frozen(unowned(data))"
        )
        edge = int(role != "sample_initial")
        vector = self.state.form is np.ndarray
        return _ONCE.format(
            y=y if y_length else "data[0]" if "y" in self.arguments else 0,
            fits=f"data.size >= {y_length} and {self._fits if edge else True}",
            time=f"time = gap_before(parameters, t)[{edge}]" * self._has_timeline,
            row=f"np.empty(x.size // n - {extra}, dtype)" if vector else 0,
            draws=draws,
            n_normals=0 if self.steered else counts[0],
            n_uniforms=counts[1],
            arguments=self._listed(p=self.parameters.gathering(own), **states),
            of_laws="" if n_laws is None else f"value = {of_laws}",
            writing=self.returned.writing(),
            **self._shared(self.state if role in STATES else self.returned, draws=draws),
        )

    @property
    def _fits(self) -> str:
        """The condition that the states are as long as the code takes them to be."""
        width = len(self.state.ranks) + len(self.varying)
        return "True" if self.state.form is np.ndarray else f"x_words.size == n * {width}"

    @property
    def _has_timeline(self) -> bool:
        return (self.timed and not self.regular) or bool(self.parameters.covariates)

    @property
    def _gap(self) -> str:
        """The expression for the start of a move, its end and its number of substeps."""
        gap = "gap_before(parameters, t)"
        if self.timed:
            return "(t - 1) * parameters[-1], t * parameters[-1], 1" if self.regular else gap
        return f"{gap}[1], {gap}[1], 1" if self._has_timeline else "0.0, 0.0, 1"

    def in_substeps(self, accumulated: list[int], *, quick: bool) -> str:
        """Call it for each substep of the gap before time t, and first the ``quick`` way."""
        extra, state, vector = len(self.varying), self.state, self.state.form is np.ndarray
        own = {name: f"v{k}[j]" for k, name in enumerate(self.varying)}
        cells = [] if vector else [f"x{k}[j]" for k in range(len(state.ranks))]
        stride = f"(width + {extra})" if vector else len(cells) + extra
        place = f"[u(i * {stride} + {{}})]".format
        loading = [
            f"{cell} = {0 if k in accumulated else 'x' + place(k)}" for k, cell in enumerate(cells)
        ]
        loading += [f"for k in range(width): out{place('k')} = x{place('k')}"] * vector
        for k, name in enumerate(self.varying):  # Nothing is added to the first step's values.
            at, step = place(f"width + {k}"), f"{self._setting(name, 2)} * (t > 0)"
            loading += [f"out{at} = z = x{at} + {step} * rows[u({k} * size + i - start)]"]
            loading += [f"{own[name]} = {self._bounded(name, 'z')}"]
        zeros = [0.0 if rank == FLOAT else 0 for rank in state.ranks[: len(cells)]]
        columns = [f"x{k} = column(np.{type(zero).__name__}64(0))" for k, zero in enumerate(zeros)]
        x = state.reading("out", extra) if vector else state.made_of(cells)
        p, pairs = (
            self.parameters.gathering(own),
            list(zip(cells, self.returned.parts, strict=False)),
        )
        return _SUBSTEPS.format(
            extra=extra,
            fits=self._fits,
            quick=quick,
            gap=self._gap,
            row="np.empty(width, dtype)" if vector else 0,
            columns="; ".join(columns + [f"v{k} = column(0.0)" for k in range(extra)]),
            loading="\n            ".join(loading),
            attempt=f"done, value = attempt(({self._listed(rng='hasty', x=x, p=p)}))"
            if quick
            else "done = False",
            keeping="; ".join(f"{cell} = {part} if done else {cell}" for cell, part in pairs)
            * quick,
            arguments=self._listed(x=x, p=p),
            writing=self.returned.writing(extra) if vector else "; ".join(map(" = ".join, pairs)),
            storing="; ".join(f"out{place(k)} = {cell}" for k, cell in enumerate(cells)),
            **self._shared(state, draws=True),
        )
