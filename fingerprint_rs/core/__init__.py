"""Internal: array types, input checks, limits and text, which every other part may use."""

from .arrays import Array, Function, Indices, Mask, Record, Transform, dense, joined, rows_of
from .checks import are_counts, choice, proportion, quietly, require_rows, suggestion, warn, whole_number
from .files import File, replacing
from .text import Summary, as_html, format_cells, format_table
from .threads import available_cores, one_blas_thread
