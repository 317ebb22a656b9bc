"""Small vectors, and the service under load."""

import http.client
import json
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from experiments.benchmarks.answers import SEEDS, Half
from experiments.benchmarks.bench import REAL_SETS, duration, publish, race, timed
from experiments.benchmarks.parts import run_parts
from experiments.benchmarks.scale import generate
from mxl_torch import Index, evaluate, fit

DTYPES = ("float32", "float16", "int8", "bits")
CLIENTS, SECONDS = 8, 60


def small(_: Path) -> None:
    """MAP@R among the test rows of the new classes, at rank 128."""
    rows = []
    for name in REAL_SETS:
        half = Half.of(name)
        new = ~half.known[half.labels]
        for form, holdout in (("cosine", "classes"), ("best", "auto")):
            scores = np.empty((len(SEEDS), len(DTYPES)))
            for seed in SEEDS:
                options = {"form": form, "holdout": holdout, "seed": seed, "progress": False}
                metric = fit(*half.gallery, rank=128, **options)
                for column, dtype in enumerate(DTYPES):
                    points = metric.transform(half.test[new], dtype=dtype)
                    points = np.unpackbits(points, axis=1) if dtype == "bits" else points
                    scores[seed, column] = evaluate(points, half.labels[new])["map@r"]
            rows.append([name, form, *(f"{score:.2f}" for score in 100 * scores.mean(0))])
    publish("small", ["Data", "Form", *DTYPES], rows)


class Client:
    """One connection to the service on this machine."""

    def __init__(self, port: int, row: np.ndarray) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        self._body = json.dumps({"signatures": row.tolist()}).encode()

    def ask(self, route: str = "/search") -> bool:
        self._connection.request("POST", route, self._body)
        response = self._connection.getresponse()
        return b'"results"' in response.read() and response.status == 200

    def until(self, end: float) -> list[tuple[float, bool]]:
        results = []
        while time.monotonic() < end:
            route = "/search" if len(results) % 2 else "/identify?unknown_rate=0.1"
            results.append(timed(lambda route=route: self.ask(route)))
        return results


def service(folder: Path) -> None:
    """100,000 items of rank 128. The index is replaced every few seconds."""
    path, _, labels = generate(folder, 100_000)
    x, y, file = np.load(path), np.load(labels), folder / "index"
    index = Index.build(x, fit(x, y, form="linear", progress=False), labels=y)
    index.save(file)
    command = [sys.executable, "-m", "mxl_torch", "serve", file, "--port", "0", "--json", "-q"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            port = int(json.loads(server.stdout.readline())["url"].rpartition(":")[2])
            direct, served = race([lambda: index.search(x[0]), Client(port, x[0]).ask], 10, 30)
            end, memory = time.monotonic() + SECONDS, []
            with ThreadPoolExecutor(CLIENTS) as pool:
                runs = [pool.submit(Client(port, row).until, end) for row in x[:CLIENTS]]
                while time.monotonic() < end:
                    index.add(x[len(memory)] + 1, labels="new")
                    index.save(file)
                    sizes = []
                    for _ in range(30):
                        time.sleep(0.1)
                        sizes.append(psutil.Process(server.pid).memory_info().rss / 1e6)
                    memory.append(statistics.mean(sizes))
            seconds, good = np.array([result for run in runs for result in run.result()]).T
        finally:
            server.terminate()
    quarters = ", ".join(f"{part.mean():,.0f}" for part in np.array_split(memory, 4))
    rows = {
        "`Index.search` for one signature": duration(direct),
        "The same through `/search`": duration(served),
        f"Requests from {CLIENTS} clients in {SECONDS} s": f"{len(good):,}",
        "Of those, failed": f"{len(good) - good.sum():,.0f}",
        "Median and longest time": f"{duration(np.median(seconds))}, {duration(seconds.max())}",
        "Replacements of the index meanwhile": len(memory),
        "The service's memory in each quarter of that time": f"{quarters} MB",
    }
    publish("service", ["", "Measured"], [*rows.items()])


if __name__ == "__main__":
    run_parts(__doc__, small, service)
