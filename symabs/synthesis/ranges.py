"""What a plan's variables can reach, which gives the big-M constants."""

import numpy as np

from symabs._values import Floats
from symabs.proof.intervals import quiet
from symabs.synthesis.course import Course, applied


@quiet
def reachable(course: Course, bounds: Floats) -> Floats:
    """Narrow the (low, high) of each variable (x, q, s) of each step, and of the last x."""
    states, commands = course.B.shape[1:]
    width, bounds, advance = 2 * states + commands, bounds.copy(), course.motion.advance
    transitions, gains = np.eye(states) + advance @ course.A, advance @ course.B
    pushes = applied(advance, course.drift) + course.offset
    widest = bounds[:-states].reshape(-1, width, 2)[:, states : states + commands]
    widest = np.column_stack([widest[:, :, 0].min(axis=0), widest[:, :, 1].max(axis=0)])
    free, forced, gain = course.states[0], np.zeros((states, 2)), gains[0]
    for k, push in enumerate(pushes):
        own = min(k, len(gains) - 1)
        x, q, s, following = np.split(bounds[k * width :][: width + states], [states, states + commands, width])
        velocity = image(course.A[own], x) + image(course.B[own], q) + course.drift[k][:, None]
        s[:, 0], s[:, 1] = 0, np.abs(velocity).max(axis=1)
        reached = [following, image(transitions[own], x) + image(gains[own], q) + push[:, None]]
        if len(gains) == 1:
            # Boxes grow with every turn of an oscillation. This sum does not.
            free, forced, gain = transitions[0] @ free + push, forced + image(gain, widest), transitions[0] @ gain
            reached.append(free[:, None] + forced)
        ends = np.array(reached)
        following[:, 0], following[:, 1] = np.fmax.reduce(ends[:, :, 0]), np.fmin.reduce(ends[:, :, 1])
    return bounds


@quiet
def image(matrix: Floats, box: Floats) -> Floats:
    """The range of each row of matrix · v for v in a box, or in one box per row. Sides may be infinite."""
    ends = matrix[:, :, None] * np.where(matrix[:, :, None] == 0, 0, box)
    return np.column_stack([ends.min(axis=2).sum(axis=1), ends.max(axis=2).sum(axis=1)])
