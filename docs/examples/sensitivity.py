from matplotlib import pyplot

from instances import limid
from valalg.drawing import plot_pieces, plot_tornado

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
oil = limid.generators.oil_wildcatter()

dry = limid.vary(oil, "Oil", "dry")
plot_pieces(dry.corners, dry.label, axes=left)

several = [
    limid.vary(oil, "Oil", "dry", between=(0.4, 0.6)),
    limid.vary(oil, "Cost", given={"Test": "yes"}, between=(-15, -5)),
    limid.vary(oil, "Profit", given={"Drill": "yes", "Oil": "wet"}, between=(30, 70)),
    limid.vary(oil, "Profit", given={"Drill": "yes", "Oil": "dry"}, between=(-90, -50)),
]
ranges = {found.label: found.value_range for found in several}
plot_tornado(ranges, base=limid.solve(oil).value, axes=right)

figure.savefig("sensitivity.png", dpi=100)
