cmake_minimum_required(VERSION 3.20)
file(STRINGS pyproject.toml version_line REGEX "^version = ")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version_line}")
project(tpcm VERSION ${version} LANGUAGES CXX)

option(TPCM_OPENMP "Use OpenMP where the compiler has it" ON)
option(TPCM_PYTHON "Build the Python extension" OFF)
option(TPCM_TESTS "Build the core's tests" OFF)
option(TPCM_WERROR "Treat compiler warnings as errors" OFF)
option(TPCM_UNITY "Compile sources in groups, which halves a whole build but slows a small rebuild" ON)
option(TPCM_EMULATE_AVX512 "Build the 512-bit kernels from AVX2 instructions, to test them on any CPU" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "tpcm's kernels use the vector extensions of GCC and Clang; build with one of them")
endif()
if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()

if(TPCM_PYTHON)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  # The cmeel-eigen wheel unpacks into a cmeel.prefix folder on the import path.
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import sys; print(*(p + '/cmeel.prefix' for p in sys.path), sep=';', end='')"
    OUTPUT_VARIABLE eigen_hints)
endif()
find_package(Eigen3 3.4 REQUIRED NO_MODULE HINTS ${eigen_hints})
find_package(Threads REQUIRED)
set(TPCM_HAS_OPENMP OFF)
if(TPCM_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
  if(OpenMP_CXX_FOUND)
    set(TPCM_HAS_OPENMP ON)
  else()
    message(WARNING "OpenMP was not found, so tpcm will run on one thread")
  endif()
endif()

# GCC's -O3 is slow to compile, so the large targets take -O2 and the few further passes that they gain from.
set(gcc_release "$<AND:$<CXX_COMPILER_ID:GNU>,$<CONFIG:Release>>")

function(tpcm_configure target)
  target_compile_features(${target} PUBLIC cxx_std_17)
  target_compile_options(${target} PRIVATE -Wall -Wextra -Wshadow $<$<BOOL:${TPCM_WERROR}>:-Werror>)
  # In a group of sources GCC takes each for a header, and warns of its anonymous namespace.
  target_compile_options(${target} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>)
  set_target_properties(${target} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
endfunction()

# The loops that need neither Eigen nor vectors of their own.
add_library(tpcm_plain OBJECT
  cpp/src/columns/call_columns.cpp
  cpp/src/columns/columns.cpp
  cpp/src/columns/dosage_columns.cpp
  cpp/src/columns/fillings.cpp
  cpp/src/genotypes/dosages.cpp
  cpp/src/genotypes/hardy_weinberg.cpp
  cpp/src/genotypes/relatives.cpp
  cpp/src/genotypes/vcf.cpp
  cpp/src/genotypes/scan.cpp
  cpp/src/hmm/fit.cpp
  cpp/src/hmm/inference.cpp
  cpp/src/hmm/model.cpp
  cpp/src/hmm/sampling.cpp
  cpp/src/support.cpp
  cpp/src/tower/compile.cpp
  cpp/src/tower/evaluate.cpp
  cpp/src/tower/forest.cpp
  cpp/src/tower/route.cpp)
# All that uses Eigen, as one unit, so that its templates are parsed, instantiated and optimised once.
file(GLOB method_sources CONFIGURE_DEPENDS
  cpp/src/finemap/*.cpp cpp/src/gaussian/*.cpp cpp/src/learners/*.cpp cpp/src/locus/*.cpp cpp/src/omnibus/*.cpp
  cpp/src/screen/*.cpp cpp/src/signals/*.cpp cpp/src/stats/*.cpp)
add_library(tpcm_core STATIC ${method_sources}
  cpp/src/columns/panel.cpp
  cpp/src/context.cpp
  cpp/src/genotypes/lasso.cpp
  cpp/src/genotypes/packed.cpp
  cpp/src/hmm/words.cpp
  $<TARGET_OBJECTS:tpcm_plain>)
add_library(tpcm::core ALIAS tpcm_core)
set_target_properties(tpcm_core PROPERTIES EXPORT_NAME core)
foreach(target tpcm_plain tpcm_core)
  tpcm_configure(${target})
  set_target_properties(${target} PROPERTIES UNITY_BUILD ${TPCM_UNITY} UNITY_BUILD_BATCH_SIZE 0)
  target_include_directories(${target}
    PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include> $<INSTALL_INTERFACE:include>
    PRIVATE cpp/src)
  target_compile_options(${target} PRIVATE -fno-math-errno)
  target_link_libraries(${target} PRIVATE Threads::Threads)
  if(TPCM_HAS_OPENMP)
    target_link_libraries(${target} PRIVATE OpenMP::OpenMP_CXX)
  endif()
endforeach()
target_compile_options(tpcm_core PRIVATE
  "$<${gcc_release}:-O2;-ftree-vectorize;-fvect-cost-model=dynamic;-fversion-loops-for-strides>")
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 12)
  # A false alarm inside Eigen's own allocator.
  target_compile_options(tpcm_core PRIVATE -Wno-use-after-free)
endif()
# Eigen's own threads would make sums depend on the thread count. Its namespace is renamed so that a host
# program's Eigen, built with other flags, is never merged with ours by the linker.
set(eigen_definitions EIGEN_DONT_PARALLELIZE Eigen=tpcm_eigen)
# Its matrices start on a cache line, or each of the kernels' wide loads would straddle two.
list(APPEND eigen_definitions EIGEN_MAX_ALIGN_BYTES=64 EIGEN_MAX_STATIC_ALIGN_BYTES=16)
target_compile_definitions(tpcm_core PRIVATE ${eigen_definitions}
  TPCM_COMPILER="${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}")
target_link_libraries(tpcm_core PRIVATE $<BUILD_INTERFACE:Eigen3::Eigen>)

# GCC is told to write out the small loops over states, and not to turn their copies into memcpy, whose
# narrow stores stall the wide loads that follow.
function(tpcm_kernels name bytes)
  add_library(tpcm_${name} OBJECT cpp/src/simd/kernels.cpp)
  tpcm_configure(tpcm_${name})
  target_include_directories(tpcm_${name} PRIVATE cpp/src)
  target_compile_definitions(tpcm_${name} PRIVATE TPCM_ISA=${name} TPCM_BYTES=${bytes})
  target_compile_options(tpcm_${name} PRIVATE -ffp-contract=fast -fno-math-errno -Wno-psabi ${ARGN}
    "$<${gcc_release}:-O2;-fpeel-loops>"
    "$<$<CXX_COMPILER_ID:GNU>:--param=max-completely-peeled-insns=1000;-fno-tree-loop-distribute-patterns>")
  target_sources(tpcm_core PRIVATE $<TARGET_OBJECTS:tpcm_${name}>)
endfunction()

tpcm_kernels(baseline 16)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" TPCM_X86)
if(TPCM_X86)
  target_compile_definitions(tpcm_core PRIVATE TPCM_X86)
  tpcm_kernels(avx2 32 -mavx2 -mfma)
  if(TPCM_EMULATE_AVX512)
    target_compile_definitions(tpcm_core PRIVATE TPCM_EMULATE_AVX512)
    tpcm_kernels(avx512 64 -mavx2 -mfma)
  else()
    tpcm_kernels(avx512 64 -mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma)
  endif()
endif()

include(CMakePackageConfigHelpers)
configure_package_config_file(cpp/cmake/tpcmConfig.cmake.in tpcmConfig.cmake INSTALL_DESTINATION lib/cmake/tpcm)
write_basic_package_version_file(tpcmConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(TARGETS tpcm_core EXPORT tpcmTargets ARCHIVE DESTINATION lib)
install(DIRECTORY cpp/include/ DESTINATION include)
install(EXPORT tpcmTargets NAMESPACE tpcm:: DESTINATION lib/cmake/tpcm)
install(FILES ${PROJECT_BINARY_DIR}/tpcmConfig.cmake ${PROJECT_BINARY_DIR}/tpcmConfigVersion.cmake
  DESTINATION lib/cmake/tpcm)

if(TPCM_PYTHON)
  find_package(pybind11 3 CONFIG REQUIRED)
  file(GLOB binding_sources CONFIGURE_DEPENDS cpp/bindings/*.cpp)
  pybind11_add_module(_core NO_EXTRAS ${binding_sources})
  tpcm_configure(_core)
  set_target_properties(_core PROPERTIES UNITY_BUILD ${TPCM_UNITY} UNITY_BUILD_BATCH_SIZE 0)
  # The bindings do no arithmetic, so they are built for size and build time.
  target_compile_options(_core PRIVATE -O1)
  # The stages of a genome-wide run serve Python alone, so their headers are not installed.
  target_include_directories(_core PRIVATE cpp/src)
  target_compile_definitions(_core PRIVATE ${eigen_definitions})
  target_link_libraries(_core PRIVATE tpcm::core Eigen3::Eigen)
  install(TARGETS _core LIBRARY DESTINATION .)
endif()

if(TPCM_TESTS)
  enable_testing()
  add_subdirectory(cpp/tests)
endif()
