"""Numba loops that are written for one model each, with no checks: what a pipeline would use in place of a library."""

import numba
import numpy as np

compiled = numba.njit(fastmath={"contract", "reassoc", "nsz", "arcp"}, error_model="numpy")


@compiled
def glide(state, dt, q):
    """A constant velocity's (position, speed, P00, P01, P11), after a time."""
    x, v, a, b, c = state
    return x + dt * v, v, a + dt * (2 * b + dt * (c + q * dt / 3)), b + dt * (c + q * dt / 2), c + q * dt


@compiled
def sight(state, y, r):
    x, v, a, b, c = state
    precision = 1 / (a + r)
    pull = (y - x) * precision
    return x + a * pull, v + b * pull, a * r * precision, b * r * precision, c - b * b * precision


def no_places():
    return numba.typed.Dict.empty(numba.int64, numba.int64)


@compiled
def take_events(places, states, keys, values, times, q, r):
    means = np.empty((len(keys), 2))
    for i in range(len(keys)):
        place = places.get(keys[i], -1) + 0  # setdefault takes twice as long
        if place < 0:
            place = places[keys[i]] = len(places)
            states[place, 2], states[place, 4], states[place, 5] = 100, 100, times[i]
        own = states[place]
        moved = glide((own[0], own[1], own[2], own[3], own[4]), times[i] - own[5], q)
        own[0], own[1], own[2], own[3], own[4] = sight(moved, values[i], r)
        means[i, 0], means[i, 1], own[5] = own[0], own[1], times[i]
    return means


@compiled
def smooth_ids(starts, times, values, q, r):
    """The backward pass inverts nothing: it carries the slope of the later rows' log-likelihood."""
    means, kept = np.empty((len(values), 2)), np.empty((np.diff(starts).max(), 8))
    for series in range(len(starts) - 1):
        first, state = starts[series], (0.0, 0.0, 100.0, 0.0, 100.0)
        for k in range(starts[series + 1] - first):
            dt = times[first + k] - times[first + k - 1] if k else 0.0
            state, own = glide(state, dt, q), kept[k]
            own[0], own[1], own[2], own[3], own[4] = state
            own[5], own[6], own[7] = values[first + k] - state[0], 1 / (state[2] + r), dt
            state = sight(state, values[first + k], r)
        of_x = of_v = 0.0
        for k in range(starts[series + 1] - first - 1, -1, -1):
            own = kept[k]
            of_x += (own[5] - own[2] * of_x - own[3] * of_v) * own[6]
            means[first + k, 0] = own[0] + own[2] * of_x + own[3] * of_v
            means[first + k, 1] = own[1] + own[3] * of_x + own[4] * of_v
            of_v += own[7] * of_x
    return means


@compiled
def take_frame(levels, variances, frame, q, r):
    for i in range(len(frame)):  # with enumerate it is not vectorised
        if not np.isnan(frame[i]):
            share = variances[i] / (variances[i] + r)
            levels[i] += share * (frame[i] - levels[i])
            variances[i] = share * r
        variances[i] += q


@compiled
def move_boxes(means, covs, noise):
    """Of four coordinates and their speeds."""
    for box in range(len(means)):
        mean, cov = means[box], covs[box]
        for i in range(8):
            for j in range(4):
                cov[i, j] += cov[i, 4 + j]
        for i in range(4):
            mean[i] += mean[4 + i]
            for j in range(8):
                cov[i, j] += cov[4 + i, j]
        for i in range(8):
            cov[i, i] += noise[box, i]


@compiled
def measure_boxes(means, covs, noise, detections):
    distances, cells, F = np.empty((len(means), len(detections))), detections.T.copy(), np.empty((4, 4))
    for box in range(len(means)):
        for i in range(4):
            for j in range(4):
                F[i, j] = covs[box, i, j] + noise[box, i] * (i == j)
        for j in range(4):  # shares below the diagonal, and precisions on it
            F[j, j] = 1 / F[j, j]
            for i in range(j + 1, 4):
                F[i, j] *= F[j, j]
                for k in range(j + 1, 4):
                    F[i, k] -= F[i, j] * F[j, k]
        m0, m1, m2, m3 = means[box, 0], means[box, 1], means[box, 2], means[box, 3]
        p0, p1, p2, p3 = F[0, 0], F[1, 1], F[2, 2], F[3, 3]
        s10, s20, s21, s30, s31, s32 = F[1, 0], F[2, 0], F[2, 1], F[3, 0], F[3, 1], F[3, 2]
        for k in range(len(detections)):
            e0 = cells[0, k] - m0
            e1 = cells[1, k] - m1 - s10 * e0
            e2 = cells[2, k] - m2 - s20 * e0 - s21 * e1
            e3 = cells[3, k] - m3 - s30 * e0 - s31 * e1 - s32 * e2
            distances[box, k] = p0 * e0 * e0 + p1 * e1 * e1 + p2 * e2 * e2 + p3 * e3 * e3
    return distances


@compiled
def see_boxes(means, covs, boxes, rows, noise):
    spread = np.empty(8)
    for k, box in enumerate(boxes):
        for cell in range(4):
            for i in range(8):
                spread[i] = covs[box, cell, i]
            precision, error = 1 / (spread[cell] + noise[k, cell]), rows[k, cell] - means[box, cell]
            for i in range(8):
                gain = spread[i] * precision
                means[box, i] += gain * error
                for j in range(8):
                    covs[box, i, j] -= gain * spread[j]
