"""The CUDA runtime. Device memory is host memory, and all work is done as it is queued."""

import ctypes
import itertools
import threading
from ctypes import c_char_p, c_int, c_size_t, c_ssize_t, c_uint, c_void_p, py_object, pythonapi

from cupy_backends.cuda.api import driver, runtime

from tests.gpusim import counters, recording

#: What runs each loaded kernel, by its handle.
KERNELS = {}
_TYPES = {"int": c_int, "unsigned int": c_uint, "intptr_t": c_ssize_t, "size_t": c_size_t}
_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype, _libc.aligned_alloc.argtypes = c_void_p, (c_size_t, c_size_t)
_libc.free.restype, _libc.free.argtypes = None, (c_void_p,)
_capsule_name = ctypes.PYFUNCTYPE(c_char_p, py_object)(("PyCapsule_GetName", pythonapi))
_capsule = ctypes.PYFUNCTYPE(py_object, c_void_p, c_char_p, c_void_p)(("PyCapsule_New", pythonapi))


def replace(module, name, function):
    """Replace a Cython module's function, for Python and for Cython modules imported later.

    Those take it from ``__pyx_capi__``, as a capsule whose name is its C signature.
    """
    setattr(module, name, function)
    signature = _capsule_name(module.__pyx_capi__[name])
    result, parameters = signature.decode().split("int __pyx_skip_dispatch")[0].split("(")
    kinds = [kind.strip() for kind in (result, *parameters.split(","))]
    types = [_TYPES.get(kind, py_object) for kind in kinds if kind not in ("", "void)")]
    callback = ctypes.PYFUNCTYPE(*types)(function)
    pythonapi.Py_IncRef(py_object((callback, signature)))  # CuPy still calls it during exit.
    module.__pyx_capi__[name] = _capsule(ctypes.cast(callback, c_void_p), signature, None)


def install(memory):
    """Patch the runtime, then import CuPy. A call that is left out fails for want of a driver."""
    handles, current = itertools.count(16), threading.local()

    def device():
        return getattr(current, "device", 0)

    def note(what, stream):
        counters.queued(what, device(), stream)
        return 0

    def malloc(size, *_):
        return _libc.aligned_alloc(512, -(-size // 512) * 512)

    def memcpy_async(target, source, size, kind, stream=0):
        if kind == runtime.memcpyDeviceToHost:
            recording.download(target, source, size)
        else:
            recording.perform(lambda: ctypes.memmove(target, source, size))
        if kind == runtime.memcpyHostToDevice:
            note("upload", stream)
            counters.add(uploads=1, to_device=size)
        elif kind == runtime.memcpyDeviceToHost:
            note("download", stream)
            counters.add(downloads=1, to_host=size)
        else:
            counters.add(memory_ops=1, traffic=2 * size)

    def memcpy(target, source, size, kind):
        memcpy_async(target, source, size, kind)
        counters.add(syncs=kind in (runtime.memcpyHostToDevice, runtime.memcpyDeviceToHost))

    def memset(target, value, size, stream=0):
        recording.perform(lambda: ctypes.memset(target, value, size))
        counters.add(memory_ops=1, traffic=size)

    def launch(kernel, *rest):
        *sizes, _shared, stream, packed, _extra = rest
        note("launch", stream)
        KERNELS[kernel]((c_uint * 6)(*sizes), c_void_p(packed))

    def wait(*_):
        note("host wait", 0)
        counters.add(syncs=1)

    properties = {"name": b"gpusim", "totalGlobalMem": memory, "warpSize": 32}
    attributes = {75: 8}  # Compute capability 8.0.
    functions = {
        "malloc hostAlloc": malloc,
        "free freeHost": _libc.free,
        "memcpy": memcpy,
        "memcpyAsync": memcpy_async,
        "memset memsetAsync": memset,
        "memGetInfo": lambda: (memory - pool.total_bytes(), memory),
        "deviceSynchronize streamSynchronize eventSynchronize": wait,
        "streamCreateWithPriority eventCreateWithFlags": lambda *_: next(handles),
        "streamDestroy streamQuery graphDestroy graphExecDestroy": lambda *_: 0,
        "streamIsCapturing": lambda *_: recording.state.captured is not None,
        "streamBeginCapture": recording.begin_capture,
        "streamEndCapture": recording.end_capture,
        "graphInstantiate": lambda graph, *_: graph,
        "graphLaunch": recording.launch_graph,
        "streamWaitEvent": lambda stream, *_: note("wait", stream),
        "eventRecord": lambda event, stream: note("record", stream),
        "eventDestroy eventQuery _ensure_context": lambda *_: 0,
        "getDevice": device,
        "setDevice": lambda number: setattr(current, "device", number) or 0,
        "getDeviceCount": lambda: 2,
        "getDeviceProperties": lambda device: properties,
        "deviceGetAttribute": lambda attribute, device: attributes.get(attribute, 0),
        "driverGetVersion runtimeGetVersion": lambda: 13000,
        "pointerGetMemoryType": lambda pointer: runtime.memoryTypeDevice,
        "pointerGetAttributes": lambda at: runtime.PointerAttributes(0, at, 0),
    }
    for names, function in functions.items():
        for name in names.split():
            replace(runtime, name, function)
    replace(driver, "launchKernel", launch)

    import cupy

    pool = cupy.get_default_memory_pool()
    pool.set_limit(size=memory)  # Beyond it, CuPy raises its own OutOfMemoryError.

    def allocate(size):
        block = pool.malloc(size)
        # NaN, so that a read before a write spoils the result.
        recording.perform(lambda: ctypes.memset(block.ptr, 0xFF, size))
        counters.allocated(pool.used_bytes())
        return block

    cupy.cuda.set_allocator(allocate)
