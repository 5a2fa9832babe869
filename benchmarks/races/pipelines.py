"""Events by key, tracks, long tables and frames."""

import numpy as np

import kalmanac as ka
from benchmarks import by_hand
from benchmarks.races import Race

MOVING = ka.processes.constant_velocity(0.1, obs_cov=1).replace(prior=ka.Gaussian(0, 100))


def events(rng):
    devices = rng.integers(2**62, size=100_000)
    batches = [
        (rng.choice(devices, 5000), rng.standard_normal(5000), k + np.sort(rng.random(5000))) for k in range(100)
    ]

    def ours():
        bank = ka.Bank(MOVING)
        for keys, values, times in batches:
            means = bank.update(keys, values, time=times, cov=None).mean
        return means

    def theirs():
        places, states = by_hand.no_places(), np.zeros((len(devices), 6))
        for batch in batches:
            means = by_hand.take_events(places, states, *batch, 0.1, 1.0)
        return means

    return ours, {"Numba loop": [theirs]}


def tracks(rng):
    boxes, start = np.arange(300), np.c_[rng.uniform(50, 1000, (300, 4)), np.zeros((300, 4))]
    frames = [(start[:, :4] + rng.standard_normal((300, 4)), boxes[rng.random(300) < 0.9]) for _ in range(50)]
    shares = np.repeat([1e-3, 1e-5], 4)
    model = ka.Model(transition=np.eye(8) + np.eye(8, k=4), observation=np.eye(4, 8), process_cov=1, obs_cov=1)

    def ours():
        bank = ka.Bank(model)
        bank.add(boxes, start, 100)
        for detections, seen in frames:
            noise = bank.mean[:, 3:4] ** 2 * shares
            bank.predict(process_var=noise)
            distances = bank.distances(detections, obs_var=noise[:, :4])
            bank.correct(seen, detections[seen], obs_var=noise[seen, :4])
        return distances

    def theirs():
        means, covs = start.copy(), np.tile(100 * np.eye(8), (300, 1, 1))
        for detections, seen in frames:
            noise = means[:, 3:4] ** 2 * shares
            by_hand.move_boxes(means, covs, noise)
            distances = by_hand.measure_boxes(means, covs, noise, detections)
            by_hand.see_boxes(means, covs, seen, detections[seen], noise[seen])
        return distances

    return ours, {"Numba loop": [theirs]}


def table(rng):
    import polars as pl

    shares = rng.lognormal(0, 1.5, 20_000)
    ids = np.arange(20_000).repeat(2 + rng.multinomial(1_960_000, shares / shares.sum()))
    frame = pl.DataFrame({"id": ids, "time": rng.random(len(ids)).cumsum(), "value": rng.standard_normal(len(ids))})

    def theirs():
        own, times, values = (column.to_numpy() for column in frame)
        return by_hand.smooth_ids(np.r_[0, 1 + np.flatnonzero(own[1:] != own[:-1]), len(own)], times, values, 0.1, 1.0)

    return lambda: ka.smooth(MOVING, ka.Panel(frame, by="id", time="time"), cov=None, threads=1).mean, {
        "Numba loop": [theirs]
    }


def pixels(rng):
    frames = np.where(rng.random((40, 250_000)) < 0.1, np.nan, rng.standard_normal((40, 250_000)))
    model = ka.Model(transition=1, observation=1, process_cov=0.1, obs_cov=1, prior=ka.Gaussian(0, 1))

    def ours():
        stream = ka.Stream(model, series=250_000)
        for frame in frames:
            stream.update(frame)
        return stream.mean[:, 0]

    def theirs():
        levels, variances = np.zeros(250_000), np.ones(250_000)
        for frame in frames:
            by_hand.take_frame(levels, variances, frame, 0.1, 1.0)
        return levels

    return ours, {"Numba loop": [theirs]}


RACES = {
    "events": Race("100,000 devices report at their own times, in 100 batches of 5,000", events),
    "tracks": Race("50 frames of 300 boxes, 8 × 4: predict, gate all pairs, correct", tracks),
    "table": Race("Smooth a table of 2 million rows by id, in continuous time", table),
    "pixels": Race("A live level for each of 250,000 pixels, over 40 frames", pixels),
}
