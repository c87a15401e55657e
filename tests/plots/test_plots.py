import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.visualization.wcsaxes import WCSAxes
from helpers import box, gappy, make_cube, make_map
from matplotlib.quiver import QuiverKey

import sunpy_vfill as vf


@pytest.fixture(scope="module")
def filled():
    flow, magnetogram, _ = vf.sample.scene((40, 50))
    return flow.inpaint(magnetogram=magnetogram, outliers=1.2, rng=1), magnetogram


def test_arrows_tell_measured_from_filled_over_the_magnetogram(filled):
    flow, magnetogram = filled
    axes = flow.plot(magnetogram, step=3)
    assert isinstance(axes, WCSAxes)
    np.testing.assert_array_equal(axes.images[0].get_array(), magnetogram.data)
    assert [quiver.get_label() for quiver in axes.collections] == ["measured", "filled"]
    for quiver in axes.collections:
        at = quiver.Y.astype(int), quiver.X.astype(int)
        assert (flow.report.filled[at] == (quiver.get_label() == "filled")).all()
        np.testing.assert_allclose([quiver.U, quiver.V], [flow.vx.data[at], flow.vy.data[at]], atol=1e-3)
    assert any(isinstance(item, QuiverKey) and "km / s" in item.label for item in axes.get_children())


def test_lic_is_red_where_the_flow_diverges(filled):
    picture, divergence = filled[0].plot_lic().images[0].get_array(), filled[0].divergence().data
    redness = (picture[..., 0] - picture[..., 2]).reshape(40, -1, 50, len(picture) // 40).mean(axis=(1, 3))
    assert np.corrcoef(redness.ravel(), divergence.ravel())[0, 1] > 0.85


def test_the_origin_map_names_what_it_shows(filled):
    labels = [text.get_text() for text in filled[0].report.plot().get_legend().get_texts()]
    assert labels == ["measured", "filled by walks", "rejected as an outlier"]


@pytest.mark.parametrize("make", [make_map, box, lambda data: make_cube(np.array([data] * 2))])
def test_each_plot_draws_on_the_axes_that_it_is_given(make):
    flow = vf.FlowField(make(gappy()), make(gappy(seed=1))).inpaint()
    figure, projection = plt.figure(), flow.vx.wcs if flow.vx.data.ndim == 2 else flow.vx[0].wcs
    for index, draw in enumerate((flow.plot, flow.plot_lic, flow.report.plot), 1):
        axes = figure.add_subplot(1, 3, index, projection=projection)
        assert draw(axes=axes, frame=-1) is axes
        assert axes.has_data()
    figure.savefig("figure.png")


def test_axes_on_another_grid_and_a_frame_out_of_range_are_refused(filled):
    with pytest.raises(ValueError, match="other coordinates"):
        filled[0].plot(axes=plt.figure().add_subplot(projection=make_map(gappy())))
    with pytest.raises(ValueError, match="frame=2 for 2 frames"):
        vf.FlowField(*[make_cube(gappy((2, 9, 9)))] * 2).plot(frame=2)


def test_a_flow_on_another_grid_gets_its_own_figure(filled):
    assert filled[0].plot().figure is not vf.FlowField(make_map(gappy()), make_map(gappy())).plot().figure
