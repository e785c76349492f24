"""The former home of two modules. Copies of the tutorial's toy_product.py still import them from here."""

import sys

from spillover_assets.studies.demo import history, society

sys.modules |= {f"{__name__}.history": history, f"{__name__}.society": society}
