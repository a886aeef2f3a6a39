# The tape's loops over arrays. `program.pxd` describes their layout.
#
# A `packed` loop works on several vector registers at once. Each holds PER_PACK entries: the
# neighbouring groups of one member, or one group of several members.

cdef inline Pack same_entry(const double* entry) noexcept nogil:
    return pack_of(entry[0]) if WIDTH == 1 else (<const Pack*> entry)[0]


cdef inline inlined packed_strip(
    const Loop* loop, const Span* spans, real* r, Index i, Index packs
) noexcept nogil:
    """So many registers of one row, from entry i on. Any operand that stands still is the first."""
    cdef Pack[STRIP] total
    cdef Pack* target = <Pack*> (r + spans[0].first + i)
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
        a, b = lanes_of(r + pair[0].first), lanes_of(r + pair[1].first)
        if loop.operation == DIVIDE:
            a, b = a + i * WIDTH, b + i * WIDTH
            for p in range(packs):
                total[p] = (<const Pack*> a)[p] / (<const Pack*> b)[p]
        elif pair[0].step:
            a, b = a + i * WIDTH, b + i * WIDTH
            for _k in range(loop.repeats):
                for p in range(packs):
                    total[p] = total[p] + (<const Pack*> a)[p] * (<const Pack*> b)[p]
                a, b = a + WIDTH * pair[0].repeat, b + WIDTH * pair[1].repeat
        elif pair[1].step:
            b += i * WIDTH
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


cdef inline piece* entry_of(const Span* span, real* r, Index i) noexcept nogil:
    return <piece*> (r + span.first + i * span.step)


cdef inline inlined one_entry(const Loop* loop, const Span* spans, real* r, Index i) noexcept nogil:
    cdef piece[PIECES] total
    cdef piece* target = entry_of(spans, r, i)
    cdef const piece* a = entry_of(spans + 1, r, i)
    cdef const piece* b = entry_of(spans + 2, r, i)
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
        a, b = entry_of(pair, r, i), entry_of(pair + 1, r, i)
        for _k in range(loop.repeats):
            for j in range(PIECES):
                total[j] = total[j] + a[j] * b[j]
            a, b = a + pair[0].repeat * PIECES, b + pair[1].repeat * PIECES
    for j in range(PIECES):
        target[j] = total[j]


cdef inline inlined run_row(const Loop* loop, const Span* spans, real* r) noexcept nogil:
    cdef Index i = 0
    if PER_PACK and loop.packed:
        while i + STRIP * PER_PACK <= loop.count:
            packed_strip(loop, spans, r, i, STRIP)
            i += STRIP * PER_PACK
        if i == loop.count:
            return
        if i + 4 * PER_PACK <= loop.count:
            packed_strip(loop, spans, r, i, 4)
            i += 4 * PER_PACK
        while i + PER_PACK <= loop.count:
            packed_strip(loop, spans, r, i, 1)
            i += PER_PACK
    while i < loop.count:
        one_entry(loop, spans, r, i)
        i += 1


cdef inline outlined run_blocks(const Index* code, real* r) noexcept nogil:
    cdef Loop loop = (<const Loop*> code)[0]  # a copy, which no store can alias
    cdef Span[1 + 2 * MOST_TERMS] spans
    cdef Index block, j, _row
    for block in range(block_count(code)):
        spans_of_block(code, block, spans)
        for _row in range(loop.rows):
            run_row(&loop, spans, r)
            for j in range(1 + 2 * loop.terms):
                spans[j].first += spans[j].row


cdef inline outlined run_loop(const Index* code, real* r) noexcept nogil:
    cdef const Loop* given = <const Loop*> code
    # Most loops are one row of sums of products. With that as constants, little is left to decide.
    cdef Loop usual = Loop(MULTIPLY, False, True, given.terms, 0, 1, given.count, 1)
    cdef bint plain = (
        given.packed and given.operation == MULTIPLY and given.rows == 1
        and not (given.dims | given.accumulates)
    )
    if PER_PACK and plain and given.repeats == 1:
        run_row(&usual, <const Span*> (code + LOOP_FIELDS), r)
    elif PER_PACK and plain and given.terms == 1:  # a matrix times a vector
        usual.terms, usual.repeats = 1, given.repeats
        run_row(&usual, <const Span*> (code + LOOP_FIELDS), r)
    else:
        run_blocks(code, r)
