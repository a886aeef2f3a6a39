# A model as channels: each moves one person from a source to a target, at a rate that a tape gives.
# `epicore._stochastic.network` lays it out.

cdef struct Channel:
    int source, target  # states; their number stands for the outside
    int update  # the first instruction of what an event changes, or -1 for the whole tape
    int first, count  # among the dependents: the channels whose rates it changes


cdef struct Share:
    # Each event of the channel adds so many to a counted flow.
    int channel, flow, times


@cython.final
cdef class Network:
    cdef Tape tape
    cdef const int[:, ::1] channel_table, share_table, code
    cdef const int[::1] dependents
    cdef const unsigned char[::1] is_read
    cdef const Channel* channels
    cdef const Share* shares
    cdef Index count, states, flows, share_count

    def __cinit__(
        self, Tape tape not None, Index flows, const int[:, ::1] channels not None,
        const int[:, ::1] code not None, const int[::1] dependents not None,
        const int[:, ::1] shares not None, const unsigned char[::1] is_read not None,
    ):
        cdef const Program* program = &tape.program
        cdef const Channel* each
        cdef Index i, j, n = program.variables, length = code.shape[0]
        self.tape, self.flows, self.states, self.count = tape, flows, n, channels.shape[0]
        self.channel_table, self.share_table, self.share_count = channels, shares, shares.shape[0]
        self.code, self.dependents, self.is_read = code, dependents, is_read
        require(program.loops == NULL and self.count == program.outputs, "tape")
        require(channels.shape[1] == 5 and shares.shape[1] == 3 and code.shape[1] == 4, "tables")
        require(is_read.shape[0] == n + 1 and length > 0 and code[length - 1, 0] == END, "tables")
        require(flows >= 0 and dependents.shape[0] > 0, "tables")
        self.channels = <const Channel*> &channels[0, 0]
        self.shares = <const Share*> &shares[0, 0] if self.share_count else NULL
        for i in range(length):
            require(END <= code[i, 0] < LOOP, "operation")
            for j in range(1, 4):
                require(0 <= code[i, j] < program.registers, "operand")
        for i in range(dependents.shape[0]):
            require(0 <= dependents[i] < self.count, "dependents")
        for i in range(self.count):
            each = self.channels + i
            require(0 <= each.source <= n and 0 <= each.target <= n, "ends")
            require(i == 0 or self.channels[i - 1].source <= each.source, "order")
            require(-1 <= each.update < length and min(each.first, each.count) >= 0, "update")
            require(<Index> each.first + each.count <= dependents.shape[0], "dependents")
        for i in range(self.share_count):
            require(0 <= shares[i, 0] < self.count and 0 <= shares[i, 1] < flows, "shares")
