"""Compile a user's functions of one particle into the pieces of a program."""

from fklib.kernels.compiler._build import ARGUMENTS, Build, Code, compile_for
from fklib.kernels.compiler._kinds import Kind
from fklib.kernels.compiler._parameters import Parameters, as_parameters, layout_of
from fklib.kernels.compiler._snapshot import Snapshot, attributes, places
from fklib.storage import old_paths

__path__.append(old_paths("compiler"))
