"""Nowcast US GDP growth for the third quarter of 2016, and see which of a month's releases moved it.

The two vintages are the New York Fed's (Bok, Caratelli, Giannone, Sbordone and Tambalotti, 2018), and ship with
statsmodels' tests.
"""

from importlib.resources import files

import numpy as np
import pandas as pd

import kalmanac as ka
from kalmanac.components import factors

VINTAGES = files("statsmodels") / "tsa/statespace/tests/results/frbny_nowcast/Nowcasting/data/US"
IN_PERCENT = {
    "PAYEMS": "payrolls",
    "INDPRO": "production",
    "DGORDER": "orders",
    "RSAFS": "retail",
    "HOUST": "housing",
    "DSPIC96": "income",
    "PCEC96": "consumption",
    "BOPTEXP": "exports",
}


def growth(day):
    """As it was known on that day. GDP stands in each quarter's last month, at an annual rate."""
    levels = pd.read_csv(VINTAGES / f"{day}.csv", index_col="Date", parse_dates=True, date_format="%m/%d/%y")
    levels = levels.to_period("M")
    monthly = 100 * np.log(levels[list(IN_PERCENT)]).diff().rename(columns=IN_PERCENT)
    return monthly.assign(unemployment=levels["UNRATE"].diff(), gdp=400 * np.log(levels["GDPC1"]).diff(3))["1992-02":]


june, july = growth("2016-06-29"), growth("2016-07-29")
fit = ka.fit(factors(1, order=2, idiosyncratic="ar1", quarterly=["gdp"], mean=True), june)
assert fit.converged

news = ka.news(fit.model, june, july, at="2016-09", of="observation")
gdp = news.names.index("gdp")
print(f"growth in the third quarter: {news.before[gdp]:.2f}% as of June, and {news.after[gdp]:.2f}% as of July")

table = news.to_frame()
print(table[table["kind"] == "release"][["value", "expected", "gdp_impact"]].round(2).to_string())
print(f"revisions: {table[table['kind'] == 'revision']['gdp_impact'].sum():+.2f}")
assert np.isclose(table["gdp_impact"].sum(), news.after[gdp] - news.before[gdp])
