"""The quality-against-time picture."""

from matplotlib.figure import Figure

# Name: the label's offset in points, and its horizontal alignment. Solvers far below the rest are left out.
LABELS = {
    "Looped NumPy FP-BCD": (0, -15, "center"),
    "Looped NumPy, 10 iterations": (0, -15, "center"),
    "Looped torch L-BFGS": (20, 9, "right"),
    "FPBCD": (0, 9, "center"),
    "AcceleratedFP": (4, -14, "left"),
    "Network": (0, -14, "right"),
    "Network `plain`": (0, -15, "center"),
    "MultiStart": (8, -3, "left"),
}


def save_plot(points, path):
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    ax = figure.subplots()
    for name, (right, up, alignment) in LABELS.items():
        marker, colour = ("s", "0.45") if name.startswith("Looped") else ("o", "C0")
        if (compiled := points.get(f"{name}, compiled")) is not None:
            ax.plot(*zip(compiled, points[name], strict=True), ":", color="0.7", linewidth=1)
            ax.plot(*compiled, "D", color="C1", markersize=6)
        ax.plot(*points[name], marker, color=colour, markersize=7)
        label = name.replace("`", "")
        ax.annotate(label, points[name], (right, up), textcoords="offset points", ha=alignment, fontsize=9)
    for marker, colour, label in (("o", "C0", "eager"), ("D", "C1", "after compile()")):
        ax.plot([], [], marker, color=colour, label=label)
    ax.legend(loc="lower left")
    ax.set(xscale="log", xlabel="Time for one problem (µs)", ylabel="WSSR (% of MultiStart)")
    ax.set_title("K = 8, Q = 3, 1000 mA², complex128", fontsize=10)
    ax.margins(0.11, 0.14)
    ax.grid(alpha=0.3)
    figure.savefig(path, dpi=150)
