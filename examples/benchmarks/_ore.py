"""The Bermudan swaption of _path_books.py, run through ORE's American Monte Carlo.

The run starts on 1 January, with no holidays and an actual/actual day count, so that every date is
a whole number of years. The regression has degree 6, as in ORE's own example.
"""

import tempfile
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import ORE
import pandas as pd

INDEX, DAY_COUNT, CALENDAR, NOTIONAL = "EUR-FLAT-1Y", "ActualActual (ISDA)", "NullCalendar", 1e8


def add(parent, content):
    """Write nested mappings as XML. A list repeats a tag, and "Tag a=b" sets an attribute."""
    for key, values in content.items():
        tag, *attributes = key.split()
        for value in values if isinstance(values, list) else [values]:
            child = ElementTree.SubElement(parent, tag, dict(a.split("=") for a in attributes))
            if isinstance(value, dict):
                add(child, value)
            else:
                child.text = str(value)
    return parent


def parameters(values):
    return {f"Parameter name={name}": value for name, value in values.items()}


def leg(kind, is_paid, details):
    rules = {"StartDate": "2035-01-01", "EndDate": "2045-01-01", "Tenor": "1Y", "Rule": "Forward"}
    rules |= {"Calendar": CALENDAR, "Convention": "U", "TermConvention": "U"}
    return {
        "LegType": kind,
        "Payer": is_paid,
        "Currency": "EUR",
        "Notionals": {"Notional": NOTIONAL},
        "DayCounter": DAY_COUNT,
        "PaymentConvention": "U",
        "ScheduleData": {"Rules": rules},
        f"{kind}LegData": details,
    }


def portfolio():
    option = {"LongShort": "Long", "Style": "Bermudan", "Settlement": "Physical"}
    option["ExerciseDates"] = {"ExerciseDate": [f"{year}-01-01" for year in range(2035, 2045)]}
    legs = [
        leg("Fixed", "true", {"Rates": {"Rate": 0.02}}),
        leg("Floating", "false", {"Index": INDEX, "FixingDays": 0}),
    ]
    trade = {"TradeType": "Swaption", "Envelope": {"CounterParty": "A", "NettingSetId": "A"}}
    return {"Trade id=swaption": trade | {"SwaptionData": {"OptionData": option, "LegData": legs}}}


def market():
    """Return the files that describe a flat curve at 2%."""
    zero = {"Id": "ZERO", "TenorBased": "true", "DayCounter": DAY_COUNT}
    zero |= {"Compounding": "Continuous", "TenorCalendar": CALENDAR}
    index = {"Id": INDEX, "FixingCalendar": CALENDAR, "DayCounter": DAY_COUNT}
    index |= {"SettlementDays": 0, "BusinessDayConvention": "U", "EndOfMonth": "false"}
    quotes = {"Quote": "ZERO/RATE/EUR/FLAT/ActActISDA/30Y"}
    curve = {"CurveId": "FLAT", "CurveDescription": "", "Currency": "EUR", "DiscountCurve": ""}
    curve["Segments"] = {"Direct": {"Type": "Zero", "Quotes": quotes, "Conventions": "ZERO"}}
    curve["YieldCurveDayCounter"] = DAY_COUNT
    return {
        "Conventions": {"Zero": zero, "IborIndex": index},
        "CurveConfiguration": {"YieldCurves": {"YieldCurve": curve}},
        "TodaysMarket": {
            "DiscountingCurves id=default": {"DiscountingCurve currency=EUR": "Yield/EUR/FLAT"},
            "IndexForwardingCurves id=default": {f"Index name={INDEX}": "Yield/EUR/FLAT"},
        },
    }


def simulation(n_scenarios, seed):
    fixed = {"Calibrate": "N", "ParamType": "Constant", "TimeGrid": ""}
    model = {
        "CalibrationType": "None",
        "Volatility": fixed | {"VolatilityType": "HullWhite", "InitialValue": 0.01},
        "Reversion": fixed | {"ReversionType": "HullWhite", "InitialValue": 0.02},
        "ParameterTransformation": {"ShiftHorizon": 0, "Scaling": 1},
    }
    paths = {"Grid": "19,1Y", "Calendar": CALENDAR, "DayCounter": DAY_COUNT, "Scenario": "Simple"}
    currencies = {"Currencies": {"Currency": "EUR"}}
    return {
        "Parameters": paths | {"Sequence": "MersenneTwister", "Seed": seed, "Samples": n_scenarios},
        "CrossAssetModel": {
            "DomesticCcy": "EUR",
            **currencies,
            "BootstrapTolerance": 1e-4,
            "Discretization": "Exact",
            "InterestRateModels": {"LGM ccy=EUR": model},
            "InstantaneousCorrelations": "",
        },
        "Market": {
            "BaseCurrency": "EUR",
            **currencies,
            "YieldCurves": {"Configuration": {"Tenors": "1Y,10Y,20Y"}},
            "Indices": {"Index": INDEX},
            "AggregationScenarioDataCurrencies": {"Currency": "EUR"},
            "AggregationScenarioDataIndices": {"Index": INDEX},
        },
    }


def engines(n_paths, seed):
    options = {
        "Training.Sequence": "SobolBrownianBridge",
        "Training.Seed": seed,
        "Training.Samples": n_paths,
        "Training.BasisFunction": "Monomial",
        "Training.BasisFunctionOrder": 6,
        "Pricing.Sequence": "SobolBrownianBridge",
        "Pricing.Seed": 1,
        "Pricing.Samples": 0,
        "BrownianBridgeOrdering": "Steps",
        "SobolDirectionIntegers": "JoeKuoD7",
        "MinObsDate": "true",
    }
    product = {"ModelParameters": "", "Engine": "AMC", "EngineParameters": parameters(options)}
    return {
        "Product type=BermudanSwaption": product | {"Model": "LGM"},
        "Product type=Swap": product | {"Model": "CrossAssetModel"},
        # The model is not calibrated, so the market needs no swaption volatilities.
        "GlobalParameters": parameters({"AllowModelFallbacks": "true"}),
    }


def job(folder):
    setup = {"asofDate": "2025-01-01", "inputPath": folder, "outputPath": folder}
    setup |= {"logFile": "log.txt", "logMask": 3, "implyTodaysFixings": "N"}
    setup |= {"marketDataFile": "quotes.txt", "fixingDataFile": "fixings.txt"}
    setup |= {"curveConfigFile": "CurveConfiguration", "conventionsFile": "Conventions"}
    setup |= {"marketConfigFile": "TodaysMarket", "portfolioFile": "Portfolio"}
    setup |= {"pricingEnginesFile": "PricingEngines"}
    run = {"active": "Y", "amc": "Y", "amcTradeTypes": "Swaption", "baseCurrency": "EUR"}
    run |= {"simulationConfigFile": "Simulation", "amcPricingEnginesFile": "PricingEngines"}
    run |= {"pricingEnginesFile": "PricingEngines", "cubeFile": "cube.csv"}
    run |= {"aggregationScenarioDataFileName": "scenarios.csv"}
    return {"Setup": parameters(setup), "Analytics": {"Analytic type=simulation": parameters(run)}}


def run_ore(n_paths, n_scenarios, seed):
    """Return each scenario's discount factors and discounted values by year, and ORE's seconds."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = market() | {"Portfolio": portfolio(), "PricingEngines": engines(n_paths, seed + 1)}
        files |= {"Simulation": simulation(n_scenarios, seed + 1), "ORE": job(name)}
        for tag, content in files.items():
            ElementTree.ElementTree(add(ElementTree.Element(tag), content)).write(folder / tag)
        (folder / "quotes.txt").write_text("2025-01-01 ZERO/RATE/EUR/FLAT/ActActISDA/30Y 0.02\n")
        (folder / "fixings.txt").touch()
        inputs = ORE.Parameters()
        inputs.fromFile(str(folder / "ORE"))
        app, start = ORE.OREApp(inputs), time.process_time()
        app.run()
        seconds = time.process_time() - start
        cube = pd.read_csv(folder / "cube.csv", comment="#", header=None).to_numpy()
        data = pd.read_csv(folder / "scenarios.csv", comment="#", header=None).to_numpy()
    # The cube's columns are trade, date, scenario, depth and value. It leaves zeros out.
    values, later = np.zeros((n_scenarios, 19)), cube[cube[:, 1] > 0]
    values[later[:, 2].astype(int), later[:, 1].astype(int) - 1] = later[:, 4] / NOTIONAL
    numeraires = data[data[:, 2] == 1, 3].reshape(19, n_scenarios).T
    return 1 / numeraires, values, seconds
