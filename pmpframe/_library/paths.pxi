# Trajectories under given controls.

cdef enum:
    FLIGHT_STAGES = 5


def integrated(Plan values, Plan slopes, constants, start, scales, times, controls, limits):
    """The states at `times`, and the times of the steps. `limits` end a `pmp_course`."""
    cdef list held = [], out = []
    cdef pmp_course course
    cdef Size d = extent(start, 0), count = extent(times, 0)
    cdef const pmp_function* f = &values.own
    require(f.tape != NULL and slopes.own.tape != NULL and count > 1)
    require(values.results() <= slopes.results())
    require(f.variables == slopes.own.variables and f.constants == slopes.own.constants)
    require(f.outputs == slopes.own.outputs)
    course.values, course.slopes = f, &slopes.own
    course.pattern, course.states = slopes.pattern(d), d
    course.constants, course.scales = read1(held, constants, f.constants), read1(held, scales, d)
    course.count, course.times = count, read1(held, times, count)
    course.controls = read2(held, controls, count, f.variables - d)
    course.last_time, course.tolerance, course.first_step, course.longest_step = limits[:4]
    course.shortest_step, course.explicit_steps, course.most_steps = limits[4:]
    require(course.most_steps >= 0 and course.shortest_step > 0)
    cdef double* states = new2(out, count, d)
    cdef double* steps = new1(out, course.most_steps + 1)
    cdef double* scratch = buffer(held, pmp_course_scratch(&course))
    memcpy(states, read1(held, start, d), d * sizeof(double))
    with nogil:
        count = pmp_integrate(&course, states, steps, scratch)
    return out[0], out[1][: count + 1]


cdef class Flight:
    """A `pmp_flight` of so many pieces. `summed` is as there."""

    cdef pmp_flight own
    cdef list held
    cdef readonly object summed

    def __init__(
        self, Plan plan, butcher, scales, int moving, int pieces, int window, double growth
    ):
        cdef pmp_flight* own = &self.own
        self.held = []
        own.function, own.states, own.moving = &plan.own, extent(scales, 0), moving
        require(0 <= moving <= own.states and window > 0)
        own.pieces, own.window, own.max_growth = pieces, window, growth
        own.pattern, own.summed = plan.pattern(own.states), new1(self.held, moving)
        self.summed, own.now = self.held[0], new2(self.held, own.states, 3)
        own.butcher = read2(self.held, butcher, FLIGHT_STAGES, FLIGHT_STAGES)
        own.scales = read1(self.held, scales, own.states)
        self.held.append(plan)

    def through(self, steps, moved, results):
        """The next pieces' own deviations and the flight's, as `pmp_fly` finds them."""
        cdef list held = [], out = []
        cdef pmp_flight* own = &self.own
        cdef Size n = extent(steps, 0), width = extent(results, 1)
        require(width >= own.function.outputs + own.function.start[own.states])
        require(own.done + n <= own.pieces)
        cdef const double* lengths = read1(held, steps, n)
        cdef const double* path = read3(held, moved, n, FLIGHT_STAGES, own.moving)
        cdef pmp_table found = table(held, results, n * FLIGHT_STAGES, width)
        cdef double* alone = new3(out, n, FLIGHT_STAGES, own.moving)
        cdef double* deviations = new3(out, n, FLIGHT_STAGES, own.moving)
        cdef double* scratch = buffer(held, pmp_flight_scratch(own))
        with nogil:
            pmp_fly(own, n, lengths, path, found, alone, deviations, scratch)
        return out
