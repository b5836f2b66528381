"""The live source of `quat-ici view`. It only listens, and only while a browser is open."""
