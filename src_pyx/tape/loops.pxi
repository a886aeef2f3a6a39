# The tape's loops over arrays. `program.pxd` describes their layout.
#
# Several members fill the vector registers by themselves. One member fills them with neighbouring
# entries, where a loop is `packed`.

cdef inline inlined packed_strip(
    const Loop* loop, const Span* spans, Index i, Index packs
) noexcept nogil:
    """So many registers of one row, from entry i on. Any operand that stands still is the first."""
    cdef Pack[STRIP] total
    cdef Pack* target = <Pack*> (spans[0].at + i)
    cdef Pack factor
    cdef const Span* pair
    cdef const double* a
    cdef const double* b
    cdef Index p, term, _k
    for p in range(packs):
        total[p] = target[p] if loop.accumulates else pack_of(-0.0)
    for term in range(loop.terms):
        pair = spans + 1 + 2 * term
        a, b = pair[0].at + i * pair[0].step, pair[1].at + i * pair[1].step
        if loop.operation == DIVIDE:
            for p in range(packs):
                total[p] = (<const Pack*> a)[p] / (<const Pack*> b)[p]
        elif pair[0].step:
            for _k in range(loop.repeats):
                for p in range(packs):
                    total[p] = total[p] + (<const Pack*> a)[p] * (<const Pack*> b)[p]
                a, b = a + pair[0].repeat, b + pair[1].repeat
        elif pair[1].step:
            for _k in range(loop.repeats):
                factor = pack_of(a[0])
                for p in range(packs):
                    total[p] = total[p] + factor * (<const Pack*> b)[p]
                a, b = a + pair[0].repeat, b + pair[1].repeat
        else:
            for _k in range(loop.repeats):
                for p in range(packs):
                    total[p] = total[p] + pack_of(a[0]) * pack_of(b[0])
                a, b = a + pair[0].repeat, b + pair[1].repeat
    for p in range(packs):
        target[p] = total[p]


cdef inline piece* entry_of(const Span* span, Index i) noexcept nogil:
    return <piece*> (<real*> span.at + i * span.step)


cdef inline inlined one_entry(const Loop* loop, const Span* spans, Index i) noexcept nogil:
    cdef piece[PIECES] total
    cdef piece* target = entry_of(spans, i)
    cdef const piece* a = entry_of(spans + 1, i)
    cdef const piece* b = entry_of(spans + 2, i)
    cdef const Span* pair
    cdef Index j, term, _k
    if loop.operation == DIVIDE:
        for j in range(PIECES):
            target[j] = a[j] / b[j]
        return
    if loop.operation != MULTIPLY:
        apply(loop.operation, <real*> target, <const real*> a, <const real*> b)
        return
    for j in range(PIECES):
        total[j] = target[j] if loop.accumulates else constant(-0.0)
    for term in range(loop.terms):
        pair = spans + 1 + 2 * term
        a, b = entry_of(pair, i), entry_of(pair + 1, i)
        for _k in range(loop.repeats):
            for j in range(PIECES):
                total[j] = total[j] + a[j] * b[j]
            a, b = a + pair[0].repeat * PIECES, b + pair[1].repeat * PIECES
    for j in range(PIECES):
        target[j] = total[j]


cdef inline inlined run_row(const Loop* loop, const Span* spans) noexcept nogil:
    cdef Index i = 0
    if WIDTH == 1 and loop.packed:
        while i + STRIP * PACK_WIDTH <= loop.count:
            packed_strip(loop, spans, i, STRIP)
            i += STRIP * PACK_WIDTH
        if i + 2 * PACK_WIDTH <= loop.count:
            packed_strip(loop, spans, i, 2)
            i += 2 * PACK_WIDTH
        if i + PACK_WIDTH <= loop.count:
            packed_strip(loop, spans, i, 1)
            i += PACK_WIDTH
    while i < loop.count:
        one_entry(loop, spans, i)
        i += 1


cdef inline outlined run_loop(const Index* code, real* registers) noexcept nogil:
    cdef Loop loop = (<const Loop*> code)[0]  # a copy, which no store can alias
    cdef const Index* sizes = code + LOOP_FIELDS
    cdef const Index* operands = sizes + loop.dims
    cdef const Index* operand
    cdef Span[1 + 2 * MOST_TERMS] spans
    cdef Index block, d, j, at, rest, row, blocks = 1, width = OPERAND_FIELDS + loop.dims
    for d in range(loop.dims):
        blocks *= sizes[d]
    for block in range(blocks):
        for j in range(1 + 2 * loop.terms):
            operand = operands + j * width
            at, rest = operand[FIRST], block
            for d in range(loop.dims):
                at, rest = at + rest % sizes[d] * operand[OPERAND_FIELDS + d], rest // sizes[d]
            spans[j] = Span(<double*> (registers + at), operand[BY_ENTRY], operand[BY_REPEAT])
        for row in range(loop.rows):
            for j in range(1 + 2 * loop.terms if row else 0):
                spans[j].at += WIDTH * operands[j * width + BY_ROW]
            run_row(&loop, spans)
