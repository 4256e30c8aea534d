"""The paper's compact models and their fitting. `jaxmeta.models` is the public face."""
