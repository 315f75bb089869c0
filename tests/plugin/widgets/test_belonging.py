"""Settings, voxel sizes and results stay with their images."""

import gc
import weakref

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import napari_stnltv as st
from napari_stnltv.plugin.widgets.chooser import Chooser

QUICK = st.Settings(method="st-tv", weight=20, max_iter=3, tol=1)


def visible(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


def entries(box):
    return [box.itemText(index) for index in range(box.count())]


def choose(box, text):
    box.setCurrentText(text)
    assert box.currentText() == text
    box.activated.emit(box.currentIndex())


def type_in(field, text):
    field.value = text
    field.native.setModified(True)
    field.native.editingFinished.emit()


@pytest.fixture
def opened(viewer, qtbot, tmp_path):
    def opened(name, scene=None, plugin="napari-stnltv"):
        if scene is not None:
            st.write(tmp_path / name, scene)
        layers = viewer.open(tmp_path / name, plugin=plugin)
        qtbot.wait(5)
        return layers

    return opened


def test_choices_stay_with_their_image_and_one_press_passes_them_on(viewer, dock, press, noisy):
    dark = viewer.add_image(np.full((24, 28), 3.0), name="dark")
    first = viewer.add_image(noisy[0], name="A")
    widget = dock("Restore")
    plain = widget.settings()
    widget.apply(
        st.Settings(
            method="st-tv", p=2, strength=1.5, psf=np.outer([1, 2, 1], [1, 5, 1]), nodata=-1,
            noise=st.Noise(4.0), stripes="off", channel_shifts="auto",
        )
    )  # fmt: skip
    widget.instrument.references["dark"].value = (dark,)
    widget.missing.defects.value = painted = viewer.add_labels(np.zeros((24, 28), np.uint8))
    chosen = widget.settings()
    assert widget.choices.isHidden()

    viewer.add_image(noisy[1], name="B")
    assert (widget.settings(), widget.missing.defects.value) == (plain, None)
    first.name = "A2"
    choose(widget.image.box, "A2")
    assert (widget.settings(), widget.missing.defects.value) == (chosen, painted)
    viewer.window.remove_dock_widget(widget)
    widget = dock("Restore")
    assert (widget.settings(), widget.missing.defects.value) == (chosen, painted)

    viewer.layers.remove(first)
    assert widget.settings() == plain
    assert not widget.choices.isHidden()
    press(widget, "Use the settings of A2")
    assert (widget.settings(), widget.missing.defects.value) == (chosen, None)
    assert all(name in widget.status.text() for name in ("Blur", "Strength", "Dark", "Method"))


@pytest.mark.parametrize("name", ["Unmix", "Simulate degradation"])
def test_the_other_widgets_keep_choices_alike(viewer, dock, press, noisy, name):
    layers = [viewer.add_image(noisy, name=each) for each in "BA"]
    widget = dock(name)
    control = widget.strength if name == "Unmix" else widget.missing
    usual, control.value = control.value, 2
    widget.image.pick(tuple(layers[:1]))
    assert control.value == usual
    press(widget, "Use the settings of A")
    assert control.value == 2


def test_what_is_chosen_before_or_on_a_reference_is_for_the_image(viewer, dock, noisy):
    widget = dock("Restore")
    widget.strength.value = 2
    image = viewer.add_image(noisy[0])
    dark = viewer.add_image(np.full((24, 28), 3.0))
    widget.instrument.references["dark"].value = (dark,)
    assert widget.image.layers == (image,)
    assert (widget.settings().strength, widget.settings().dark.data.max()) == (2, 3)


def test_only_typed_optics_go_on_and_a_file_that_states_others_is_told(dock, opened, noisy):
    def scene(na, emission, step):
        optics = st.Optics("widefield", na, "air", emission)
        return st.Scene(noisy[0], "YX", (step, step), "µm", optics=optics)

    opened("a.tif", scene(0.95, 520, 0.123456))
    widget = dock("Restore")
    blur = widget.blur
    blur.kind.value = "optics"
    assert (blur.typed_optics(), blur.typed_voxel()) == ({}, {})
    blur.microscope.fields["emission"].value = "600"
    assert blur.typed_optics() == {"emission": 600}
    (layer,) = opened("b.tif", scene(0.22, 450, 0.5))
    assert widget.settings().psf is None
    widget.choices.click()
    assert widget.settings().psf == st.Optics("widefield", 0.22, "air", 600)
    assert widget.warning.text().endswith("this image's own: Emission.")
    type_in(blur.voxel, "0.25")
    assert blur.typed_voxel() == {"Y": 0.25, "X": 0.25}
    type_in(blur.voxel, "")
    assert (blur.typed_voxel(), tuple(layer.scale)) == ({}, (0.5, 0.5))


def test_results_are_found_again(viewer, dock, press, until, noisy, choose_file, tmp_path):
    viewer.add_image(noisy[0], name="A")
    widget = dock("Restore")
    press(widget, "Run")
    widget.apply(QUICK)
    press(widget, "Run")
    automatic, paper = viewer.layers[1:]
    viewer.add_image(noisy[1], name="B")
    assert not widget.checker.after
    automatic.name = "auto"
    choose(widget.image.box, "A")
    assert entries(widget.image.box) == ["A", "B"]
    assert entries(widget.checker.results) == ["auto", paper.name]
    assert visible(viewer) == [paper.name]
    choose(widget.checker.results, "auto")

    viewer.window.remove_dock_widget(widget)
    widget = dock("Restore")
    assert widget.checker.after == (automatic,)
    widget.checker.slider.setValue(50)
    until(lambda: visible(viewer) == ["A", "auto (wipe)", "divide"])
    widget.show_removed.value = True
    until(lambda: widget.task is None)
    assert_allclose(viewer.layers["A removed"].data, noisy[0] - automatic.data)
    choose_file(tmp_path / "page.html")
    press(widget, "Save report")
    viewer.layers.remove(automatic)
    until(lambda: visible(viewer) == [paper.name])

    viewer.layers.remove("A")
    choose(widget.checker.results, f"{paper.name} (input not open)")
    press(widget, "Save report", fails="Open the image")
    choose_file(tmp_path / "paper.tif")
    press(widget, "Save result")
    assert_allclose(st.read(tmp_path / "paper.tif").data, paper.data)


def test_a_run_that_ends_under_another_image_waits_with_its_own(viewer, dock, gate, until, noisy):
    viewer.add_image(noisy[0], name="A")
    widget = dock("Restore")
    widget.run_button.click()
    until(lambda: "A in progress" in viewer.layers)
    other = viewer.add_image(noisy[1], name="B")
    gate.open.set()
    until(lambda: widget.task is None)
    assert (widget.checker.before, widget.checker.after) == ((other,), ())
    assert widget.status.text().endswith("choose A under Image.")
    choose(widget.image.box, "A")
    assert visible(viewer) == ["A automatic"]


@pytest.mark.parametrize("closing_the_widget", [False, True])
def test_closed_layers_are_let_go(viewer, dock, press, until, rng, qtbot, closing_the_widget):
    def add(name):
        data = rng.normal(100, 5, (8, 16, 18)).astype(np.float32)
        return viewer.add_image(data, name=name, axis_labels="cyx")

    add("dark"), add("A")
    widget = dock("Restore")
    widget.instrument.references["dark"].value = (viewer.layers["dark"],)
    press(widget, "Run")
    widget.show_removed.value = True
    until(lambda: widget.task is None)
    widget.checker.slider.setValue(50)
    samples = {layer.name: weakref.ref(layer.data) for layer in viewer.layers}
    if closing_the_widget:
        viewer.window.remove_dock_widget(widget)
    else:
        add("B")

    def closed(*names):
        for name in names:
            viewer.layers.remove(name)
        qtbot.wait(20)
        gc.collect()
        return [name for name in names if samples[name]() is None]

    assert closed("A", "dark") == ["A", "dark"]
    assert closed("A automatic", "A removed") == ["A automatic", "A removed"]


@pytest.mark.parametrize("place", ["blur", "advanced"])
def test_a_typed_voxel_goes_to_the_layers_and_comes_back_with_a_result(
    viewer, dock, press, opened, rng, choose_file, tmp_path, place
):
    stack = rng.normal(100, 5, (4, 16, 18)).astype(np.float32)
    (layer,) = opened("a.ome.tif", st.Scene(stack, "ZYX"))
    widget = dock("Restore")
    widget.apply(QUICK)
    widget.missing.defects.value = painted = viewer.add_labels(np.zeros((16, 18), np.uint8))
    press(widget, "Run")
    (result,) = widget.checker.after
    type_in(
        widget.blur.voxel if place == "blur" else widget.expert.controls["spacing"], "2, .5, .5"
    )
    for each in (layer, result):
        assert_allclose(each.data_to_world((3, 4, 6)), (6, 2, 3))
    assert_allclose(painted.data_to_world((4, 6)), (2, 3))
    assert (str(result.units[0]) == "micrometer") == (place == "blur")
    choose_file(tmp_path / "b.ome.tif")
    press(widget, "Save result")

    viewer.layers.clear()
    for each in (*opened("a.ome.tif"), *opened("b.ome.tif")):
        assert_allclose(each.data_to_world((3, 4, 6)), (6, 2, 3))


def test_the_size_that_was_given_last_counts(viewer, dock, press, noisy):
    layer = viewer.add_image(noisy[0], name="A")
    widget = dock("Restore")
    press(widget, "Run")
    layer.scale = (3, 3)
    choose(widget.image.box, "A")
    assert tuple(layer.scale) == tuple(viewer.layers["A automatic"].scale) == (3, 3)
    widget.blur.kind.value = "beads"
    spacing = widget.expert.controls["spacing"]
    for field, step in ((spacing, 0.2), (spacing, 0.4), (widget.blur.voxel, 0.13)):
        type_in(field, f"{step}, {step}")
        assert tuple(layer.scale) == (step, step)
    assert spacing.numbers is None
    widget.blur.kind.value = "none"
    stack = viewer.add_image(noisy, axis_labels="zyx")
    press(widget, "Use the settings of A")
    assert (tuple(stack.scale), widget.warning.text()) == ((1, 1, 1), "Not taken over: Voxel.")


@pytest.mark.parametrize("reader", ["napari-stnltv", "napari"])
def test_a_reopened_result_is_checked_against_its_own_input(
    viewer, dock, press, opened, until, noisy, choose_file, tmp_path, reader
):
    opened("a.tif", st.Scene(noisy[0], "YX"))
    widget = dock("Restore")
    press(widget, "Run")
    choose_file(tmp_path / "a done.tif")
    press(widget, "Save result")
    viewer.layers.clear()
    (tmp_path / "a.tif").rename(tmp_path / "moved.tif")

    (result,) = opened("a done.tif", plugin=reader)
    assert (widget.image.layers, widget.checker.after) == ((), (result,))
    assert not dock("Unmix").image.layers
    assert "not restored again" in widget.image.summary.text()
    opened("a.tif", st.Scene(noisy[1], "YX"))
    assert not widget.checker.after
    (own,) = opened("moved.tif")
    assert entries(widget.image.box) == ["a", "moved"]
    assert (widget.checker.before, widget.checker.after) == ((own,), (result,))
    widget.show_removed.value = True
    until(lambda: widget.task is None)
    assert_allclose(viewer.layers["moved removed"].data, noisy[0] - result.data)
    choose_file(tmp_path / "moved.tif")
    press(widget, "Save result", fails="would replace the input")


def test_a_result_without_a_fingerprint_is_paired_by_name_and_says_so(dock, opened, noisy):
    made = st.restore(noisy[0], settings=QUICK)
    (own,) = opened("a1.tif", st.Scene(noisy[0], "YX"))
    opened("a.tif", st.Scene(noisy[1], "YX"))
    widget = dock("Restore")
    opened("a1-out.tif", st.Scene(made.image, "YX", settings=made.settings.to_dict()))
    assert widget.image.layers == widget.checker.before == (own,)
    assert "by its name and size alone" in widget.status.text()


def test_a_slider_takes_the_corrected_name_of_its_axis(viewer, dock, opened, qtbot, tmp_path):
    np.save(tmp_path / "stack.npy", np.zeros((9, 20, 22), np.uint16))
    (layer,) = opened("stack.npy")
    assert viewer.dims.axis_labels[0] == "Z"
    field = dock("Restore").image.axes.native
    field.selectAll()
    qtbot.keyClicks(field, "tyx")
    viewer.add_points()
    assert viewer.dims.axis_labels == layer.axis_labels == ("T", "Y", "X")


def test_the_list_of_a_files_images_goes_with_the_file(viewer, opened, until, rng, tmp_path):
    def listed():
        return [x.heading.text() for x in viewer.window._qt_window.findChildren(Chooser)]

    for name in ("one.mat", "two.mat"):
        scipy.io.savemat(tmp_path / name, {key: rng.random((12, 12, 20)) for key in "ab"})
        opened(name)
    assert listed() == ["two.mat holds:"]
    viewer.layers.pop()
    until(lambda: listed() == ["one.mat holds:"])
    viewer.layers.pop()
    until(lambda: not listed())


def test_a_stack_does_not_get_the_wavelengths_of_a_cube_that_is_open(viewer, dock, tmp_path, rng):
    stack = viewer.add_image(rng.normal(100, 5, (12, 16, 16)), axis_labels=tuple("ZYX"))
    widget = dock("Restore")
    cube = st.Scene(stack.data + 1, "CYX", wavelengths=(*range(400, 412),), wavelength_unit="nm")
    st.write(tmp_path / "cube.hdr", cube)
    viewer.open(tmp_path / "cube.hdr", plugin="napari-stnltv")
    for index, label in ((0, "Z"), (1, "405 nm")):
        widget.image.box.activated.emit(index)
        assert viewer.dims.axis_labels[0] == label


def test_the_verdict_on_a_second_result_stands_once(viewer, dock, press, rng):
    viewer.add_image(rng.normal(100, 5, (32, 32)))
    widget = dock("Restore")
    for method in ("auto", "st-tv"):
        widget.method.value = method
        press(widget, "Run")
        assert widget.verdict.text()
        assert widget.status.text().endswith(f"{widget.checker.result.name}.")
