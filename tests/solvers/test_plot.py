import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import skfem
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from gpcbo import Grid, Mesh, Result, plot

LINE = Grid(np.linspace(0, 1, 7))
SQUARE = Grid(np.linspace(0, 1, 4), np.linspace(0, 2, 6))
CUBE = Grid(*SQUARE.axes, np.linspace(0, 3, 4))


def ramp(domain):
    """x + 10y + 100z, which every domain holds exactly."""
    return (domain.points @ [1, 10, 100][: domain.dim]).reshape(domain.shape)


def result(domain, x=None, best=(9.0, 1.0, 0.01)):
    x = ramp(domain) if x is None else x
    history = {"nfev": 10 * np.arange(1, len(best) + 1), "best": np.array(best)}
    return Result(domain=domain, x=x, swarm=np.array([x - 2, x + 2]), history=history)


def vector(domain):
    return result(domain, np.stack([3 * ramp(domain), -4 * ramp(domain)], axis=-1))


def colours(ax):
    """The two coordinates and the value of each vertex of a colour map, and its label."""
    (image,) = ax.collections
    if hasattr(image, "get_coordinates"):
        x, y = image.get_coordinates().reshape(-1, 2).T
    else:
        x, y = image._triangulation.x, image._triangulation.y
    return x, y, image.get_array().ravel(), image.colorbar.ax.get_ylabel()


def area(ax):
    corners = np.array([path.vertices for path in ax.collections[0].get_paths()])
    return np.abs(np.linalg.det(corners[:, 1:3] - corners[:, :1])).sum() / 2


@pytest.fixture
def ax():
    """Axes that pyplot does not know of; whatever is drawn on them must render."""
    figure, style = Figure(), dict.copy(matplotlib.rcParams)
    open_before = plt.get_fignums()
    yield figure.subplots()
    figure.draw_without_rendering()
    assert dict.copy(matplotlib.rcParams) == style
    assert plt.get_fignums() == open_before


def test_a_curve_goes_onto_the_users_axes_and_keeps_their_labels(ax):
    ax.set_xlabel("time")
    assert result(LINE).plot(ax=ax, c="red", label="mine") is ax
    (line,) = ax.lines
    assert_array_equal(line.get_xydata(), np.c_[LINE.points, LINE.points])
    assert (ax.get_xlabel(), ax.get_ylabel(), line.get_color()) == ("time", "u", "red")
    assert [text.get_text() for text in ax.get_legend().texts] == ["mine"]


def test_without_axes_each_call_makes_a_figure():
    figures = {draw(result(LINE)).figure for draw in (plot.solution, plot.swarm, plot.convergence)}
    plt.close("all")
    assert len(figures) == 3


def test_components_are_curves_with_a_legend(ax):
    vector(LINE).plot(ax=ax)
    assert [line.get_label() for line in ax.lines] == ["u[0]", "u[1]"]
    assert_allclose([line.get_ydata()[-1] for line in ax.lines], [3, -4])


def test_the_unordered_nodes_of_a_line_mesh_are_sorted(ax):
    result(Mesh(skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP2()))).plot(ax=ax)
    assert_allclose(ax.lines[0].get_xydata().T, [np.linspace(0, 1, 9)] * 2)


@pytest.mark.parametrize(("component", "factor", "name"), [(None, 5, "|u|"), (1, -4, "u[1]")])
def test_a_map_shows_the_length_or_one_component(ax, component, factor, name):
    x, y, values, label = colours(vector(SQUARE).plot(ax=ax, component=component))
    assert_allclose(values, factor * (x + 10 * y))
    assert (label, ax.get_xlabel(), ax.get_ylabel()) == (name, "x", "y")


@pytest.mark.parametrize(
    ("mesh", "element", "size"),
    [
        (skfem.MeshTri.init_lshaped(), skfem.ElementTriP1, 3),
        (skfem.MeshTri.init_lshaped(), skfem.ElementTriP2, 3),
        (skfem.MeshQuad().refined(), skfem.ElementQuad2, 1),
    ],
)
def test_a_mesh_is_covered_and_no_more(ax, mesh, element, size):
    x, y, values, _ = colours(result(Mesh(skfem.Basis(mesh, element()))).plot(ax=ax))
    assert_allclose(values, x + 10 * y, atol=1e-12)
    assert area(ax) == pytest.approx(size)


@pytest.mark.parametrize("height", [0, 0.3, 0.5, 2])
@pytest.mark.parametrize("kind", [None, skfem.MeshTet, skfem.MeshHex])
def test_a_slice_may_lie_between_nodes_or_on_a_face(ax, kind, height):
    domain = Mesh(kind.init_tensor(*CUBE.axes)) if kind else CUBE
    x, z, values, label = colours(result(domain).plot(ax=ax, plane=("y", height)))
    assert_allclose(values, x + 10 * height + 100 * z, atol=1e-10)
    assert (label, ax.get_ylabel()) == (f"u at y = {height}", "z")
    assert kind is None or area(ax) == pytest.approx(3)


def test_a_swarm_of_curves_has_one_entry_in_the_legend(ax):
    result(LINE).plot_swarm(ax=ax, lw=3)
    assert_allclose([line.get_ydata()[0] for line in ax.lines], [-2, 2, 0])
    assert [text.get_text() for text in ax.get_legend().texts] == ["agents", "result"]


def test_a_swarm_of_surfaces_is_shown_by_its_spread(ax):
    *_, values, label = colours(vector(CUBE).plot_swarm(ax=ax))
    assert_allclose(values, np.hypot(2, 2))
    assert label == "spread of u in the swarm at z = 1.5"


@pytest.mark.parametrize(
    ("best", "scale"),
    [([np.inf, 9, 1e-9, 0], "log"), ([99, 1, -5], "linear"), ([5], "linear"), ([0, 0], "linear")],
)
@pytest.mark.filterwarnings("error")
def test_convergence_picks_a_scale_that_shows_the_history(ax, best, scale):
    result(LINE, best=best).plot_convergence(ax=ax)
    assert_array_equal(ax.lines[0].get_ydata(), best)
    assert (ax.get_yscale(), ax.get_xlabel()) == (scale, "evaluations")


@pytest.mark.parametrize("last", [80, 300, 800, 2000, 100_000])
def test_the_labels_of_the_evaluations_do_not_collide(ax, last):
    history = {"nfev": np.array([16, last]), "best": np.array([1, 1e-9])}
    Result(domain=LINE, x=ramp(LINE), history=history).plot_convergence(ax=ax)
    ax.figure.draw_without_rendering()
    labels = [label for label in ax.get_xticklabels(which="both") if label.get_text()]
    boxes = [label.get_window_extent() for label in labels]
    assert len(boxes) > 1 and all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: result(LINE).plot(component=0), ValueError, "this one is scalar"),
        (lambda: vector(LINE).plot(component=2), ValueError, "from 0 to 1"),
        (lambda: result(SQUARE).plot(plane=("z", 0)), ValueError, "3-D domains only"),
        (lambda: result(CUBE).plot(plane="z"), ValueError, "an axis and a position"),
        (lambda: result(CUBE).plot(plane=("z", 4)), ValueError, "from 0 to 3"),
        (lambda: result(LINE).plot(ax=Figure().subplots(2)), TypeError, "one Matplotlib Axes"),
        (lambda: result(LINE).plot_convergence(quantity="bset"), ValueError, "'best'"),
    ],
)
def test_bad_input_is_named_before_a_figure_is_made(call, error, match):
    with pytest.raises(error, match=match):
        call()
    assert not plt.get_fignums()


def test_without_matplotlib_the_error_says_how_to_get_it():
    code = "import sys; sys.modules['matplotlib'] = None; import gpcbo; gpcbo.Result().plot()"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install matplotlib" in run.stderr
