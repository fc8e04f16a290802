from jax_blorc.operators.convolution import Convolution
from jax_blorc.operators.measurements import Blur, Fourier, LinearFunction, Mask
from jax_blorc.solver.api import denoise, reconstruct, solve
from jax_blorc.solver.options import ConvergenceWarning, Options, Solution, Status
