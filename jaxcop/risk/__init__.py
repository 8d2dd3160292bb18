"""Forecasts of portfolio risk, and their backtests.

`forecast` reads the options, `planning` makes a `Plan` of them from the ``days`` and the ``book``, and the ``stages``
run one of the ``methods`` on it. The ``measures`` of its scenarios make up the ``result``.
"""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, ["backtests"])[0]
