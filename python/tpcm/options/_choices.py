"""The words that options take. The command line lists them without loading NumPy."""

CORRECTIONS = ("bh", "by", "bonferroni", "holm")
CODINGS = ("auto", "quantitative", "01", "12")
REF_MODES = ("ref-first", "ref-last", "ref-unknown")
# In order of preference: commas and spaces also occur inside the cells of the other kinds.
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
ESTIMATORS = ("auto", "linear", "lasso", "splines", "forest", "boosting", "lightgbm", "xgboost", "catboost")
# The selector behind each `tpcm select --method`.
SELECTORS = {
    "omnibus": "TowerOmnibus",
    "tpcm": "TowerPCM",
    "hrt": "HRT",
    "pcm": "PCM",
    "gcm": "GCM",
    "tgcm": "TowerGCM",
    "knockoffs": "Knockoffs",
}
