"""The last import of a local cluster's fork server: set-up that each worker and replacement would otherwise repeat."""

import gc

from numba.core.registry import cpu_target

cpu_target.target_context.refresh()  # half a second, before the first kernel can be loaded
gc.freeze()  # or the collector would go through all the libraries' objects, and copy their pages
