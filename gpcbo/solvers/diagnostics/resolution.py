"""Whether an answer has features at the scale of the spacing, which the grid cannot have got right.

Three shapes count, along the lines of a grid: a lone spike, a layer within one cell, and a zigzag.
Jumps that are meant do not: those that end on a bound, and those with no tail, as in a staircase.
Sizes are shares of a component's range, and so have no units.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from gpcbo.domain import Grid
from gpcbo.domain.base import Domain, describe
from gpcbo.gp.process import GP

SHORTEST = 9  # nodes on a line: with fewer, every feature is at the scale of the spacing
CONSTANT = 1e-4  # of its size: a function with a smaller range is a constant with noise on it
ZERO = 1e-6  # of the prior's deviation: the same, where no condition tells the function's size
CONTACT = 1e-3  # how near a bound a value counts as on it
STANDS_OUT = 10  # times the typical bend: anything less is one more wiggle of a rough function
LINES = 0.1  # the share of lines that must show a shape: one or two are a corner's singularity
JUMP = 0.25  # the least height of a spike, or of a layer's step in one cell
THIN = 0.38  # the next step, as a share of that one: 1/e for a layer that is one cell wide
TAIL = 0.02  # of a jump: the least step after it that is a tail
FLAT = 1e-3  # of a jump: the largest step that is level
SLOPING = FLAT * 0.1 ** np.arange(3)  # the least three steps of a layer that falls tenfold a cell
AHEAD = 6  # steps after a jump that are read: three for its tail, and three to see that die away
RAY = 5  # nodes on a ray into a mesh: a jump, and three steps of its tail


class Zigzag(NamedTuple):
    """A run of bends that alternate in sign."""

    length: int  # in nodes
    irregularity: float  # how far its height may stray from a smooth envelope


# White noise seldom makes a medium zigzag on a short line, or a long one anywhere. Others must
# stand out.
SHORT = Zigzag(6, 0.4)
MEDIUM = Zigzag(8, 0.06)
LONG = Zigzag(18, 0.12)
# The least amplitude of a zigzag. Least squares answer a layer that is far too thin with a smooth,
# wrong function under a faint ripple. Controls ring harmlessly, so they need more.
FAINT = 0.05  # of the mean step, for a function with conditions
STRONG = 0.05  # of the range, for one without
VIOLENT = 0.25  # of the range, for one that touches one of two bounds

# A shape does not tell its cause, so the advice gives each cause with its own cure.
BLIND = (
    "Central differences cannot see that shape, on any number of nodes. In place of a derivative "
    "taken twice, write grid.derivative(u, order=2). For (k u')', or across a jump in the data, "
    "take np.diff in each cell, as in docs/recipes.md. Write an energy with grid.energy."
)
NODES = "use more nodes, or grade them so that several lie within the layer"
SPIKE = f"has a spike on one node. {BLIND}"
LAYER = f"has a layer no wider than a cell. {NODES.capitalize()}."
ZIGZAG = (
    f"zigzags from node to node. {BLIND} If none of these applies, a thin layer rings: {NODES}."
)

Fault = tuple[int, str]  # a node, and the words for what the function does there


def unresolved(gp: GP, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str | None:
    """A sentence that says where the domain fails to resolve ``x``, and the cure; or ``None``.

    Args:
        gp: The domain and the conditions.
        x: The flat nodal values.
        lower, upper: The flat bounds, infinite where there are none.
    """
    domain = gp.domain
    search = _fault_on_lines if isinstance(domain, Grid) or domain.dim == 1 else _fault_on_mesh
    for index in range(len(gp.kernels)):
        component = _component(gp, index, x, lower, upper)
        fault = None if component is None else search(component, domain)
        if fault is not None:
            node, words = fault
            whose = "The answer" if gp.components is None else f"Component {index} of the answer"
            place = describe(np.array([float(f"{at:.4g}") for at in domain.points[node]]))
            return f"{whose} is not resolved, and may be far off: near {place} it {words}"
    return None


@dataclass(frozen=True)
class _Component:
    """One component of the answer, scaled to a range of 1."""

    u: np.ndarray
    fixed: np.ndarray
    contact: np.ndarray  # whether a free value is on a bound
    conditioned: bool
    boxed: bool  # whether it touches one of two bounds


def _component(
    gp: GP, index: int, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> _Component | None:
    """A component to examine; ``None`` for a constant, or for a control whose jumps are meant."""
    own = slice(index, None, len(gp.kernels))
    u = x[own]
    if not np.isfinite(u).all():
        return None
    matrix, values = gp.equations
    conditions = abs(matrix[:, own]).sum(axis=1) > 0
    zero = 0.0 if values[conditions].any() else ZERO * gp.kernels[index].variance ** 0.5
    span = np.ptp(u)
    if span <= max(CONSTANT * np.abs(u).max(), zero):
        return None

    fixed = gp.fixed[own]
    on_lower = ~fixed & (u - lower[own] <= CONTACT * span)
    on_upper = ~fixed & (upper[own] - u <= CONTACT * span)
    if on_lower.any() and on_upper.any():  # bang-bang, with or without singular arcs
        return None
    contact = on_lower | on_upper
    conditioned = bool(conditions.any())
    if contact.any() and not conditioned:  # a control, which may do as it likes
        return None
    boxed = bool((contact & np.isfinite(lower[own]) & np.isfinite(upper[own])).any())
    return _Component((u - u.min()) / span, fixed, contact, conditioned, boxed)


def _fault_on_lines(component: _Component, domain: Domain) -> Fault | None:
    """The first spike, layer or zigzag along any axis."""
    for nodes in _lines(domain):
        lines = _Lines(component, domain, nodes)
        spike = lines.spike() if component.conditioned else None
        if spike is not None:
            return spike, SPIKE
        zigzag = lines.zigzag()
        if not component.boxed:
            backwards = _Lines(component, domain, nodes[:, ::-1])
            may_ring = zigzag is None  # a zigzag has other causes too, and is reported as such
            for layer in lines.end_layer(may_ring), backwards.end_layer(may_ring), lines.layer():
                if layer is not None:
                    return layer, LAYER
        if zigzag is not None:
            return zigzag, ZIGZAG
    return None


def _fault_on_mesh(component: _Component, domain: Domain) -> Fault | None:
    """A mesh has no lines, so only a layer at its fixed nodes can be found."""
    if component.boxed:
        return None
    tree = KDTree(domain.points)
    rays = _Lines(component, domain, _rays(tree, component.fixed))
    # A ray lies mostly within the layer, so the whole mesh tells what is typical.
    neighbours = tree.query(domain.points, k=[2])[1][:, 0]
    rays.least_height = STANDS_OUT * float(np.median(np.abs(component.u - component.u[neighbours])))
    layer = rays.end_layer(may_ring=True)
    return None if layer is None else (layer, LAYER)


class _Lines:
    """A component along rows of nodes. Each test gives the worst node, or ``None``.

    Attributes:
        steps, widths: ``(lines, cells)``: the change of the function over a cell, and its length.
        bends: The second differences, which allow for unequal widths.
        least_height: What a feature needs, to stand out from the typical bend.
    """

    def __init__(self, component: _Component, domain: Domain, nodes: np.ndarray) -> None:
        self.component = component
        self.nodes = nodes
        self.steps = np.diff(component.u[nodes])
        self.widths = np.linalg.norm(np.diff(domain.points[nodes], axis=1), axis=2)
        slopes = self.steps / self.widths
        self.bends = np.diff(slopes) * np.minimum(self.widths[:, 1:], self.widths[:, :-1])
        typical = float(np.median(np.abs(self.bends))) if self.bends.size else 0.0
        self.least_height = STANDS_OUT * typical

    def spike(self) -> int | None:
        """A step up and a step down, between steps that are much smaller."""
        before, up, down, after = np.moveaxis(sliding_window_view(self.steps, 4, axis=1), 2, 0)
        height = np.minimum(abs(up), abs(down))
        turns = up * down < 0
        alone = np.maximum(abs(before), abs(after)) < THIN * height
        tall = height > max(JUMP, self.least_height)
        free = ~self.component.fixed[self.nodes[:, 2:-2]]
        return self._worst(height * (turns & alone & tall & free), offset=2)

    def zigzag(self) -> int | None:
        """A short zigzag that stands out, or else a longer and more regular one."""
        conditioned = self.component.conditioned
        amplitude = FAINT / self.nodes.shape[1] if conditioned else STRONG
        if self.component.boxed:
            amplitude = VIOLENT
        least_bend = 4 * amplitude  # the second difference of +a, −a, +a
        node = self._zigzag(SHORT if conditioned else MEDIUM, max(least_bend, self.least_height))
        if node is not None:
            return node
        is_short_line = self.bends.shape[1] < 2 * LONG.length
        return self._zigzag(MEDIUM if is_short_line else LONG, least_bend)

    def _zigzag(self, kind: Zigzag, least_bend: float) -> int | None:
        length = min(kind.length, self.bends.shape[1])
        runs = sliding_window_view(self.bends, length, axis=1)
        sizes = abs(runs).max(axis=2)
        alternates = (runs[..., :-1] * runs[..., 1:] < 0).all(axis=2)
        inner = runs[..., 1:-1]
        smooth_part = inner + (runs[..., :-2] + runs[..., 2:]) / 2  # the curvature under it
        regular = smooth_part.var(axis=2) < kind.irregularity**2 * (inner**2).mean(axis=2)
        steps = sliding_window_view(abs(self.steps), length + 1, axis=1)
        staircase = (steps < FLAT * sizes[..., None]).sum(axis=2) >= 2
        found = alternates & regular & ~staircase & (sizes > least_bend)
        return self._worst(sizes * found, offset=length // 2)

    def end_layer(self, may_ring: bool) -> int | None:
        """A layer at the first node. If that is fixed, anything but a plain step counts."""
        component = self.component
        height = abs(self.steps[:, 0])
        ahead = self._ahead(np.zeros((len(self.nodes), 1), int), direction=1)[:, 0]
        tail = abs(ahead[:, :3])
        rings = (np.diff(ahead[:, :4]) * [1, -1, 1] > 0).all(axis=1)
        thin = (tail < THIN).all(axis=1)
        if may_ring:
            thin |= rings & (ahead[:, 0] < 0)
        tall = height > np.maximum(np.where(rings, TAIL, JUMP), self.least_height)
        has_tail = component.fixed[self.nodes[:, 0]] & (tail > SLOPING).all(axis=1)
        if component.conditioned:
            has_tail |= _is_tail(ahead)
        free = ~component.fixed[self.nodes[:, 1]]
        off_bounds = ~component.contact[self.nodes[:, 1:3]].any(axis=1)
        found = thin & tall & has_tail & free & off_bounds
        return self._worst((height * found)[:, None], offset=0)

    def layer(self) -> int | None:
        """A steep cell with a tail on either side."""
        height = abs(self.steps)
        cells = np.broadcast_to(np.arange(height.shape[1]), height.shape)
        left = self._ahead(cells, direction=-1)
        right = self._ahead(cells, direction=1)
        thin = np.minimum(left[..., 0], right[..., 0]) < THIN
        tall = height > max(JUMP, self.least_height)
        free = ~(self.component.contact | self.component.fixed)[self.nodes]
        found = thin & tall & _is_tail(left) & _is_tail(right) & free[:, 1:] & free[:, :-1]
        return self._worst(height * found, offset=0)

    def _ahead(self, cells: np.ndarray, direction: int) -> np.ndarray:
        """The next steps as shares of each cell's own, on a new axis; NaN beyond the line's end.

        Where the nodes are graded, a step must be small both as a step and as a slope.
        """
        lines = np.arange(len(cells))[:, None, None]
        window = cells[..., None] + direction * np.arange(AHEAD + 1)  # the cell itself comes first
        on_line = (window >= 0) & (window < self.steps.shape[1])
        window = np.where(on_line, window, 0)
        steps = self.steps[lines, window]
        widths = self.widths[lines, window]
        steps = np.where(on_line & (steps[..., :1] != 0), steps, np.nan)
        shares = steps / steps[..., :1] * np.maximum(widths[..., :1] / widths, 1)
        return shares[..., 1:]

    def _worst(self, sizes: np.ndarray, offset: int) -> int | None:
        """The node ``offset`` beyond the largest of ``sizes``, if enough lines have one above 0."""
        lines = len(sizes)
        enough = max(LINES * lines, min(lines, 2))
        if not sizes.size or sizes.any(axis=1).sum() < enough:
            return None
        line, place = np.unravel_index(sizes.argmax(), sizes.shape)
        return int(self.nodes[line, place + offset])


def _is_tail(ahead: np.ndarray) -> np.ndarray:
    """Whether the steps after a jump die away: neither at once, nor not at all."""
    size = abs(ahead)
    near = size[..., :2].max(axis=-1)
    far = size[..., 3:].max(axis=-1)
    gradual = (size[..., 0] > TAIL) & (size[..., 1:3] > TAIL / 2 * size[..., :2]).all(axis=-1)
    steps_back = (ahead < -FLAT).sum(axis=-1)
    steps_on = (ahead > FLAT).sum(axis=-1)
    rings = (steps_back >= 2) & (steps_on >= 3) & (near > TAIL)
    return (gradual | rings) & (far < near / 2)


def _lines(domain: Domain) -> Iterator[np.ndarray]:
    """For each axis that is long enough, the nodes of the lines along it."""
    if isinstance(domain, Grid):
        nodes = np.arange(domain.size)
    elif len(np.unique(domain.points)) == domain.size:
        nodes = np.argsort(domain.points[:, 0])
    else:  # an element that may jump
        return
    for axis, length in enumerate(domain.shape):
        if length >= SHORTEST:
            yield np.moveaxis(nodes.reshape(domain.shape), axis, -1).reshape(-1, length)


def _rays(tree: KDTree, fixed: np.ndarray) -> np.ndarray:
    """Rows of nodes of a mesh, each from a fixed one onwards through the nearest free one."""
    if fixed.all() or not fixed.any():
        return np.empty((0, RAY), int)
    starts = tree.data[fixed]
    free = tree.data[~fixed]
    inwards = free[KDTree(free).query(starts)[1]] - starts
    rays = tree.query(starts[:, None] + np.arange(RAY)[:, None] * inwards[:, None])[1]
    advances = (np.diff(rays) != 0).all(axis=1)
    stays_free = ~fixed[rays[:, 1:]].any(axis=1)
    return rays[advances & stays_free]
