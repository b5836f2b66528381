"""From images to pixels: tags through a library, bright spots, and where in an image to look."""
