import itertools
import os
import signal
import subprocess
import sys
import textwrap

import joblib
import pytest

import tpcm
from tpcm.runtime._threads import n_threads


def python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=120, check=False
    )


def test_show_config(capsys):
    tpcm.show_config()
    assert "baseline" in capsys.readouterr().out


def test_the_environment_picks_the_instruction_set():
    assert "simd:         baseline" in python("import tpcm; tpcm.show_config()", TPCM_SIMD="baseline").stdout
    assert (
        "must be baseline, avx2 or avx512"
        in python("import tpcm; tpcm.show_config()", TPCM_SIMD="sse9").stderr
    )


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_do_not_oversubscribe(backend, monkeypatch):
    if backend == "threading":
        monkeypatch.setenv("OMP_NUM_THREADS", "1")  # too late for this process to read
    cores = joblib.cpu_count()
    assert joblib.Parallel(cores, backend=backend)(joblib.delayed(n_threads)(None) for _ in range(2)) == [
        1,
        1,
    ]


def test_fit_fork_fit():
    done = python("""
        import os, signal, tpcm
        X = tpcm.datasets.make_cohort(300, 100, random_state=0).X
        fit = lambda: tpcm.GenotypeHMM(random_state=0, n_jobs=2).fit(X).score(X)
        first = fit()
        if os.fork() == 0:
            signal.alarm(60)
            os._exit(fit() != first)
        print(os.wait()[1], fit() == first)
    """)
    assert done.stdout.split() == ["0", "True"]


def test_a_long_call_releases_the_gil_and_stops_on_ctrl_c():
    # The timer's thread runs Python, so the signal is only ever sent if the fit lets go of the GIL.
    done = python("""
        import os, signal, threading, tpcm
        X = tpcm.datasets.make_cohort(300, 100, random_state=0).X
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        tpcm.GenotypeHMM(max_iter=10**9, tol=0).fit(X)
    """)
    assert done.returncode == -signal.SIGINT
    assert "_train" in done.stderr


def test_every_import_order():
    # One fork for each order, from a process that has imported none of them.
    orders = list(itertools.permutations(["tpcm._core", "sklearn.ensemble", "lightgbm", "xgboost"]))
    done = python(f"""
        import importlib, os, numpy, pandas, scipy.stats, scipy.interpolate, signal
        for order in {orders}:
            if os.fork() == 0:
                signal.alarm(60)
                _, ensemble, lightgbm, xgboost = (sorted([importlib.import_module(name) for name in order],
                    key=lambda module: "tslx".index(module.__name__[0])))
                import tpcm
                X, y, _ = tpcm.datasets.make_primary(200, 5, 2, random_state=0)
                for model in (ensemble.HistGradientBoostingRegressor(max_iter=2),
                              lightgbm.LGBMRegressor(n_estimators=2, verbose=-1), xgboost.XGBRegressor(n_estimators=2)):
                    assert tpcm.TowerPCM(model, tpcm.DiscreteHMM(2)).fit(X, y).result_.tower == "trees"
                os._exit(0)
            print(os.wait()[1], flush=True)
    """)
    assert done.stdout.split() == ["0"] * 24, done.stderr


def test_the_base_install_names_the_extra_that_a_feature_needs(tmp_path):
    done = python(f"""
        import sys
        class Absent:
            def find_spec(name, *_):
                if name in "pandas matplotlib bed_reader pgenlib cyvcf2 distributed lightgbm xgboost pyarrow".split():
                    raise ModuleNotFoundError(name)
        sys.meta_path.insert(0, Absent)
        from tpcm.cli import main
        assert main(["demo", "--out", {str(tmp_path)!r}]) == 0
        main(["select", {str(tmp_path / "primary.tsv")!r}, "--response", "statistic"])
    """)
    assert "'plots' extra" in done.stdout
    assert "tpcm[tables]" in done.stderr


@pytest.mark.parametrize("words", [["--help"], ["gwas", "--help"], ["select", "--alpha", "2"]])
def test_help_and_usage_errors_load_no_numerical_library(words):
    code = "import sys, tpcm.cli\ntry: tpcm.cli.main()\nfinally: print('numpy' in sys.modules)"
    printed = subprocess.run(
        [sys.executable, "-c", code, *words], capture_output=True, text=True, check=False
    )
    assert "usage: tpcm" in printed.stdout + printed.stderr
    assert printed.stdout.endswith("False\n")


def test_every_public_name_loads_and_is_listed():
    assert all(getattr(tpcm, name).__name__.endswith(name) for name in tpcm.__all__)
    assert {*tpcm.__all__, "__version__"} <= set(dir(tpcm))
    assert not hasattr(tpcm, "TowerPMC")
