"""Sharing one place in the window among the plugin's widgets."""

from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget


def tab_with_the_others(widget: QWidget, in_front: bool) -> None:
    """napari stacks docks, which leaves each of three a sliver of a small screen."""
    dock = widget.parentWidget()
    window = dock.parentWidget() if dock is not None else None
    if not isinstance(dock, QDockWidget) or not isinstance(window, QMainWindow):
        return
    # Qt moves the tabs that are not in front off the window.
    for other in sorted(window.findChildren(QDockWidget), key=lambda each: each.x() < 0):
        ours = type(other.widget()).__module__.startswith(__package__)
        beside = window.dockWidgetArea(other) == window.dockWidgetArea(dock)
        if ours and beside and other is not dock and not (other.isFloating() or other.isHidden()):
            if other not in window.tabifiedDockWidgets(dock):
                window.tabifyDockWidget(other, dock)
            dock.show()
            (dock if in_front else other).raise_()
            return
