"""The page of `jaxmeta tune`. It holds no physics."""
