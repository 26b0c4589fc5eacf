from .. import BackendUnavailable


def open_cuda(*a):
    raise BackendUnavailable("todo")
