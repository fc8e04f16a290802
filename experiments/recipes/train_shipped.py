"""Rebuild a shipped model, from freely licensed images or from synthetic series. An interrupted run goes on."""

import dataclasses
import functools
from pathlib import Path

import jax_blorc as blorc
from experiments import common
from experiments.recipes import photo_recipes, series_recipes, volume_recipe
from experiments.recipes.stages import Stages
from experiments.recipes.training_images import SCENES, TEXTURES

IMAGES = f"scikit-image's {', '.join(SCENES + TEXTURES)}"
RECIPES = {
    "photo": (photo_recipes.photo, f"{IMAGES}, and collages of them"),
    "photo-convex": (photo_recipes.photo_convex, IMAGES),
    "volume": (volume_recipe.volume, f"films of {IMAGES}, and synthetic solids"),
    "series": (series_recipes.series, "synthetic series"),
    "steps": (series_recipes.steps, "synthetic series"),
}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument("--images", type=Path, help="for photo: train on this folder of grey PNG images instead")
    arguments = parser.parse_args(argv)
    name, (recipe, source) = arguments.name, RECIPES[arguments.name]
    description = f"Trained on {source}: python -m experiments.recipes.train_shipped {name}"
    if arguments.images:
        if name != "photo":
            parser.error("--images is for photo alone")
        recipe = functools.partial(photo_recipes.photo, folder_images=common.read_folder(arguments.images))
        name, description = f"photo-{arguments.images.name}", f"The recipe of photo, on {arguments.images.name}"
    model, seconds = common.timed(lambda: recipe(Stages(arguments, name)))
    path = common.output_path(arguments, f"{name}.npz")
    blorc.save(path, dataclasses.replace(model, description=description))
    print(f"wrote {path} after {seconds:.0f} s")


if __name__ == "__main__":
    main()
