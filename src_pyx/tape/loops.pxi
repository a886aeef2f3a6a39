# The tape's loops over arrays. `program.pxd` describes their layout.
#
# A `packed` loop works on several vector registers at once. Each holds PER_PACK entries: the
# neighbouring groups of one member, or one group of several members.

cdef inline Pack same_entry(const double* entry) noexcept nogil:
    return pack_of(entry[0]) if WIDTH == 1 else (<const Pack*> entry)[0]


cdef inline inlined packed_strip(
    const Loop* loop, const Span* spans, Index i, Index packs
) noexcept nogil:
    """So many registers of one row, from entry i on. Any operand that stands still is the first."""
    cdef Pack[STRIP] total
    cdef Pack* target = <Pack*> (spans[0].at + i * WIDTH)
    cdef Pack factor
    cdef const Span* pair
    cdef const double* a
    cdef const double* b
    cdef Index p, term, _k
    if loop.accumulates:
        for p in range(packs):
            total[p] = target[p]
    else:
        for p in range(packs):
            total[p] = pack_of(-0.0)
    for term in range(loop.terms):
        pair = spans + 1 + 2 * term
        a, b = pair[0].at + i * WIDTH * pair[0].step, pair[1].at + i * WIDTH * pair[1].step
        if loop.operation == DIVIDE:
            for p in range(packs):
                total[p] = (<const Pack*> a)[p] / (<const Pack*> b)[p]
        elif pair[0].step:
            for _k in range(loop.repeats):
                for p in range(packs):
                    total[p] = total[p] + (<const Pack*> a)[p] * (<const Pack*> b)[p]
                a, b = a + WIDTH * pair[0].repeat, b + WIDTH * pair[1].repeat
        elif pair[1].step:
            for _k in range(loop.repeats):
                factor = same_entry(a)
                for p in range(packs):
                    total[p] = total[p] + factor * (<const Pack*> b)[p]
                a, b = a + WIDTH * pair[0].repeat, b + WIDTH * pair[1].repeat
        else:
            for _k in range(loop.repeats):
                for p in range(packs):
                    total[p] = total[p] + same_entry(a) * same_entry(b)
                a, b = a + WIDTH * pair[0].repeat, b + WIDTH * pair[1].repeat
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
    if PER_PACK and loop.packed:
        while i + STRIP * PER_PACK <= loop.count:
            packed_strip(loop, spans, i, STRIP)
            i += STRIP * PER_PACK
        if i == loop.count:
            return
        if i + 4 * PER_PACK <= loop.count:
            packed_strip(loop, spans, i, 4)
            i += 4 * PER_PACK
        while i + PER_PACK <= loop.count:
            packed_strip(loop, spans, i, 1)
            i += PER_PACK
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
    if loop.dims == 0 and loop.rows == 1:  # as most are, so this has a copy of its own
        for j in range(1 + 2 * loop.terms):
            operand = operands + j * OPERAND_FIELDS
            spans[j] = Span(
                <double*> (registers + operand[FIRST]), operand[BY_ENTRY], operand[BY_REPEAT]
            )
        if loop.repeats == 1 and loop.operation == MULTIPLY and not loop.accumulates:
            loop.repeats, loop.operation, loop.accumulates = 1, MULTIPLY, False  # now constants
            run_row(&loop, spans)
        else:
            run_row(&loop, spans)
        return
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
