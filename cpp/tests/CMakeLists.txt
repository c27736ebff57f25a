add_executable(core_tests core_tests.cpp default_method.cpp)
tpcm_configure(core_tests)
target_include_directories(core_tests PRIVATE ../src)
target_compile_definitions(core_tests PRIVATE ${eigen_definitions})
target_link_libraries(core_tests PRIVATE tpcm::core Threads::Threads Eigen3::Eigen)
add_test(NAME core COMMAND core_tests)

# Needs Clang, and -fsanitize=fuzzer-no-link in CMAKE_CXX_FLAGS.
add_executable(fuzz_trees EXCLUDE_FROM_ALL fuzz_trees.cpp)
target_link_libraries(fuzz_trees PRIVATE tpcm::core)
target_link_options(fuzz_trees PRIVATE -fsanitize=fuzzer)
