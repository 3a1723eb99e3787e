"""Every test replaces fetch_openml with a stand-in of the same signature: none makes a request."""

from http.client import IncompleteRead
from unittest.mock import create_autospec
from urllib.error import URLError

import pandas as pd
import pytest
import sklearn.datasets
from sklearn.utils import Bunch

import glmrate as gr


@pytest.fixture(autouse=True)
def openml(monkeypatch):
    stand_in = create_autospec(sklearn.datasets.fetch_openml)
    monkeypatch.setattr(sklearn.datasets, "fetch_openml", stand_in)
    return stand_in


def as_openml_gives(policies):
    types = {"IDpol": float, "Area": "category", "VehBrand": "category", "Region": "category"}
    return Bunch(frame=policies.astype(types).assign(VehGas="'" + policies.VehGas + "'"))


def test_policies_come_back_as_published(openml, portfolio, tmp_path):
    published = portfolio("freMTPL2freq").head(2000)
    openml.return_value = as_openml_gives(published)
    pd.testing.assert_frame_equal(gr.datasets.fetch_french_motor(data_home=tmp_path), published)
    asked = openml.call_args.kwargs
    assert (asked["data_id"], asked["data_home"], asked["as_frame"]) == (41214, str(tmp_path), True)


def test_claims_come_on_request(openml):
    openml.return_value = Bunch(frame=pd.DataFrame({"IDpol": [1552.0], "ClaimAmount": [995]}))
    claims = gr.datasets.fetch_french_motor("claims", cache=False)
    pd.testing.assert_frame_equal(claims, pd.DataFrame({"IDpol": [1552], "ClaimAmount": [995.0]}))
    assert openml.call_args.kwargs["data_id"] == 41215
    assert openml.call_args.kwargs["cache"] is False


@pytest.mark.parametrize("failure", [URLError("no route"), TimeoutError(), IncompleteRead(b"")])
def test_offline_says_so_and_names_the_simulator(openml, failure):
    openml.side_effect = failure
    with pytest.raises(ConnectionError, match="could not be downloaded.*simulate_motor"):
        gr.datasets.fetch_french_motor()


def test_a_locked_cache_is_not_blamed_on_the_network(openml):
    openml.side_effect = PermissionError(13, "Permission denied", "cache")
    with pytest.raises(PermissionError):
        gr.datasets.fetch_french_motor()


@pytest.mark.parametrize("table", [{"IDpol": [1]}, {"IDpol": [1], "ClaimAmount": [None]}])
def test_a_changed_table_is_refused(openml, table):
    openml.return_value = Bunch(frame=pd.DataFrame(table))
    with pytest.raises(gr.DataError, match="ClaimAmount"):
        gr.datasets.fetch_french_motor("claims")


def test_a_misspelt_table_is_refused_before_any_download(openml):
    with pytest.raises(ValueError, match="Did you mean 'claims'"):
        gr.datasets.fetch_french_motor("claim")
    openml.assert_not_called()
