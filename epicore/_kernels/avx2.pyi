from epicore._kernels.baseline import *  # noqa: F403
