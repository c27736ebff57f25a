import numpy as np
import pandas as pd
import pytest

import tpcm
from tests.gwas import files


@pytest.fixture
def analyse(tmp_path):
    def run(X, traits, covariates=None, **settings):
        iid, p = [f"s{i}" for i in range(len(X))], X.shape[1]
        layout = {"chromosome": (1 + 2 * np.arange(p) // p).astype(str), "position": np.arange(p) * 1000 + 1}
        files.write_bed(tmp_path / "g", X.astype(np.int8), fid=iid, iid=iid, **layout)
        for name, columns in {"pheno": traits, "covar": covariates}.items():
            if columns is not None:
                table = pd.DataFrame(
                    np.reshape(columns, (len(X), -1)),
                    pd.MultiIndex.from_arrays([iid, iid], names=["#FID", "IID"]),
                )
                table.add_prefix(name[0]).to_csv(tmp_path / name, sep="\t")
                settings[name] = tmp_path / name
        settings = {"plots": False, "group_kb": [20], "threads": 1} | settings
        return list(tpcm.gwas.run(bfile=tmp_path / "g", out=tmp_path / "out", **settings).values())

    return run
