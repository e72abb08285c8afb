"""The checks of PyTorch's CUDA tensors. With the mock, CPU tensors rehearse those that can be."""

from functools import partial

import gpuclean
from benchmarks.gpu.material import RATE, agreement


def _torch(material):
    import torch

    if not material.is_mock and not torch.cuda.is_available():
        raise RuntimeError("PyTorch finds no GPU; install a CUDA build of it")
    return torch


def _batch(material):
    device = "cpu" if material.is_mock else "cuda"
    return _torch(material).tensor(material.trials[:32], device=device)


def _layer(material, **options):
    return gpuclean.nn.Clean(RATE, ch_names=material.names, **options)


def layers(material):
    expected = material.clean(material.trials[:32], backend="numpy")

    def without_gradients():
        return agreement(_layer(material)(_batch(material)), expected)

    def with_gradients():
        gradients = []
        for batch in (_batch(material), _batch(material).cpu()):
            result = _layer(material)(batch.requires_grad_())
            agreement(result, expected)
            result.square().sum().backward()
            gradients.append(batch.grad)
        return agreement(*gradients, tolerance=1e-2)

    def fitted():
        layer = gpuclean.nn.Clean.from_cleaner(material.cleaner)
        batches = [_batch(material).roll(100 * shift, -1) for shift in range(4)]
        results = [layer(batch) for batch in batches]
        material.cleaner.set_params(backend="numpy")
        wanted = (material.cleaner.transform(batch.cpu().numpy()) for batch in batches)
        return max(map(agreement, results, wanted))

    def on_a_side_stream():
        torch = _torch(material)
        with torch.cuda.stream(torch.cuda.Stream()):
            return agreement(_layer(material)(_batch(material) * 1).cpu(), expected)

    yield "`nn.Clean` without gradients", without_gradients
    yield "`nn.Clean` with gradients", with_gradients
    yield "A fitted `nn.Clean`, called again and again", fitted
    if not material.is_mock:
        yield "A tensor on a side stream", on_a_side_stream


def capture(material):
    def in_a_graph():
        torch = _torch(material)
        layer = _layer(material, backend="torch")
        batch = _batch(material)
        if material.is_mock:
            return "A capture cannot be rehearsed"
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            for _ in range(3):
                layer(batch)
        torch.cuda.synchronize()
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            result = layer(batch)
        batch.copy_(batch.roll(100, -1))
        graph.replay()
        return agreement(result, layer(batch))

    yield "`nn.Clean` in PyTorch's CUDA graph", in_a_graph


def compiler(material):
    def compiled(**options):
        torch = _torch(material)
        layer = _layer(material)
        function = torch.compile(layer, **({"backend": "eager"} if material.is_mock else options))
        batches = [_batch(material).roll(100 * shift, -1) for shift in range(4)]
        return max(agreement(function(batch), layer(batch)) for batch in batches)

    yield "`torch.compile`", compiled
    yield '`torch.compile` with "reduce-overhead"', partial(compiled, mode="reduce-overhead")


PARTS = {"layers": layers, "capture": capture, "compiler": compiler}
