import sys
from importlib import import_module


def test_a_cached_kernel_follows_a_change_to_a_helper_in_another_file(tmp_path, monkeypatch):
    head = "from spillover_assets.helpers.compiled import inlined, kernel\n"
    (tmp_path / "a_kernel.py").write_text(f"{head}from a_helper import size\n@kernel\ndef run(): return size()")
    monkeypatch.syspath_prepend(tmp_path)
    for size in 2048, 512:
        (tmp_path / "a_helper.py").write_text(f"{head}@inlined\ndef size(): return {size}")
        assert import_module("a_kernel").run() == size
        del sys.modules["a_kernel"], sys.modules["a_helper"]
