#include "genome.hpp"

namespace tpcm::bindings {

void bind_screen(py::module_&) {}

}  // namespace tpcm::bindings
