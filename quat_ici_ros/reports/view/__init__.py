"""The page of `quat-ici view`. A source gives moments, live or from a result, and the page draws them."""
