"""Chooses the printer for an array library."""

from combdiff.blaserize.schedule import Schedule
from combdiff.blaserize.source.copies import kernel_names
from combdiff.blaserize.source.for_dask import DaskPrinter, NamesWithFixedSizes
from combdiff.blaserize.source.for_numpy import NumpyPrinter
from combdiff.blaserize.source.names import PythonNames
from combdiff.blaserize.source.statements import Printer


def printer_for(schedule: Schedule) -> Printer:
    target = schedule.target
    kernels = kernel_names(target.library)
    if target.library == "dask":
        return DaskPrinter(schedule, NamesWithFixedSizes(kernels, target))
    return (NumpyPrinter if target.is_numpy else Printer)(schedule, PythonNames(kernels))
