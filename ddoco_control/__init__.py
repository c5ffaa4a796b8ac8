from . import plants
from ._behavior import Behavior
from ._checks import DesignWarning
from ._data.experiment import collect, excitation
from ._data.reading import read_record
from ._data.record import Record

__version__ = "0.1.0"
