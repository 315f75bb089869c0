from qtpy.QtWidgets import QLabel, QTabWidget

from napari_stnltv.plugin.controls.plot import Plot


def test_a_plot_behind_a_tab_is_drawn_only_when_it_comes_to_the_front(viewer, qtbot):
    tabs, plot, drawn = QTabWidget(), Plot(viewer, 120), []
    qtbot.addWidget(tabs)
    tabs.addTab(QLabel("front"), "front")
    tabs.addTab(page := QTabWidget(), "back")
    page.addTab(plot, "plot")
    plot.mpl_connect("draw_event", lambda _: drawn.append(plot.figure.axes[0].get_xlabel()))
    with qtbot.waitExposed(tabs):
        tabs.show()
    for label in ("first", "second"):
        tabs.setCurrentIndex(0)
        drawn.clear()
        plot.plot([("line", [0, 1], [1, 2])], label, "y")
        qtbot.wait(20)
        assert not drawn
        tabs.setCurrentIndex(1)
        qtbot.waitUntil(lambda label=label: drawn[-1:] == [label])
