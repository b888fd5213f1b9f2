"""How much the page takes in."""

MEGABYTE = 1_000_000
#: For one drop, and for what a job's archive unpacks to. A million points as text take 40 MB.
MAX_UPLOAD_BYTES = 100 * MEGABYTE
#: For all the drops in one tab, which stay on the disk until it has long been closed.
MAX_TAB_BYTES = 10 * MAX_UPLOAD_BYTES
#: In one drop or archive. It allows for many repeats, and keeps the menus usable.
MAX_FILES = 200
UPLOAD_LIMIT = f"{MAX_UPLOAD_BYTES // MEGABYTE} MB and {MAX_FILES} files at a time"
