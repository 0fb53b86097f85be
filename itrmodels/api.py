"""The public names, for ``import itrmodels.api as itr``, as statsmodels has them."""

from itrmodels import *  # noqa: F403
from itrmodels import __all__ as __all__
