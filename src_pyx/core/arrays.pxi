# Allocating arrays and checking their sizes, before the loops start.

cdef inline object table(Index rows, Index columns, bint align):
    """An uninitialised array, which starts on a cache line if asked."""
    if not align:
        return empty((rows, columns))
    block = empty(rows * columns + 8)
    cdef double[::1] view = block
    cdef Index skip = aligned(&view[0]) - &view[0]
    return block[skip:skip + rows * columns].reshape(rows, columns)


cdef int require(bint condition, str what) except -1:
    """The loops trust their arrays, so each entry point checks their sizes first."""
    if not condition:
        raise ValueError(f"kernel argument does not fit the model: {what}")
    return 0


cdef inline int require_table(
    const double[:, ::1] values, Index rows, Index columns, str what
) except -1:
    return require(
        values is not None and values.shape[0] in (1, rows) and values.shape[1] == columns, what
    )


cdef inline int require_block(
    const double[:, :, ::1] values, Index members, Index rows, Index columns, str what
) except -1:
    return require(
        values.shape[0] == members and values.shape[1] == rows and values.shape[2] == columns, what
    )


cdef inline int require_controls(
    const double[:, :, ::1] values, Index members, Index steps, Index controls
) except -1:
    return require(
        values.shape[0] in (1, members) and values.shape[1] in (1, steps)
        and values.shape[2] == controls, "controls",
    )


cdef inline int require_columns(
    const Index[::1] columns, const double[:, ::1] values, Index rows, Index bound, str what
) except -1:
    cdef Index i
    require(values is not None and values.shape[0] == rows, what)
    require(values.shape[1] == columns.shape[0], what)
    for i in range(columns.shape[0]):
        require(0 <= columns[i] < bound, what)
    return 0
