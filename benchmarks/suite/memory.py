"""Peak memory, for asv: how far a call raises the peak of a fresh process, on Linux."""

import numpy as np

import kalmanac as ka

from .problems import dense


def peak_rise(call):
    """The call's result, and the rise in bytes."""

    def status(field):
        with open("/proc/self/status", encoding="ascii") as file:
            return next(1024 * int(line.split()[1]) for line in file if line.startswith(field))

    with open("/proc/self/clear_refs", "w", encoding="ascii") as file:
        file.write("5")  # forget the peak so far
    before = status("VmRSS")
    result = call()
    return result, status("VmHWM") - before


class PeakOverOutput:
    params = (["filter", "smooth"], ["full", "diag", None], ["auto", "careful"])
    param_names = ("verb", "cov", "precision")
    unit = "times the output"
    timeout = 300

    def setup(self, verb, cov, precision):
        self.model, self.y = dense(4, 2, 10**7 if precision == "auto" else 10**6, gaps=0.1)

    def track_peak(self, verb, cov, precision):
        found, rise = peak_rise(lambda: getattr(ka, verb)(self.model, self.y, cov=cov, precision=precision))
        return rise / (found.mean.nbytes + (0 if cov is None else (found.var if cov == "diag" else found.cov).nbytes))


class ConstantMemory:
    unit = "bytes"
    timeout = 300

    def setup(self):
        self.model, self.y = dense(4, 2, 10**7, gaps=0.1)

    def track_loglike(self):
        return peak_rise(lambda: ka.loglike(self.model, self.y))[1]

    def track_stream_of_1e8_steps(self):
        def run():
            stream = ka.Stream(self.model)
            for block in 10 * np.split(self.y, 1000):
                stream.extend(block)

        return peak_rise(run)[1]

    def track_bank_of_1e7_keys(self):
        def run():
            bank = ka.Bank(dense(2, 1, 1)[0])
            for keys in np.split(np.arange(10**7), 1000):
                bank.update(keys, np.zeros(len(keys)), cov=None)

        return peak_rise(run)[1]

    def track_bank_over_1e8_events(self):
        def run():  # each key lives for ten batches
            bank = ka.Bank(dense(2, 1, 1)[0])
            for batch in range(10**4):
                bank.update(1000 * batch + np.arange(10**4), np.zeros(10**4), time=batch, cov=None)
                bank.expire(batch)

        return peak_rise(run)[1]

    def peakmem_smooth_means(self):
        ka.smooth(self.model, self.y, cov=None)
