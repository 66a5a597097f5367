"""The live display's widgets. They need Qt, but not GNU Radio."""

from flagcore import FlagError

try:
    # GNU Radio's windows are PyQt5, and pyqtgraph takes whichever binding is already loaded.
    import PyQt5.QtWidgets  # noqa: F401
    import pyqtgraph
except ImportError as error:
    raise FlagError(f"the display needs PyQt5 and pyqtgraph ({error}): pip install PyQt5 pyqtgraph") from None

if pyqtgraph.Qt.QT_LIB != "PyQt5":  # Two bindings in one process abort it.
    raise FlagError(f"the display needs pyqtgraph on PyQt5, not {pyqtgraph.Qt.QT_LIB}: import PyQt5.QtWidgets first")
