// `squash` and `share` of estimator.py.

HELPER real squash(real value) {
    real odd = clip(value, -30, 30) / 2;
    odd += odd * odd * odd / 6;
    return real(0.5) + real(0.5) * odd / sqrt(1 + odd * odd);
}

HELPER real share(real odds) { return clip(real(1.1) * squash(odds) - real(0.05), 0, 1); }
