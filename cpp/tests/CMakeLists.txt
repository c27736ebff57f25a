add_executable(core_tests core_tests.cpp)
tpcm_configure(core_tests)
target_include_directories(core_tests PRIVATE ../src)
target_link_libraries(core_tests PRIVATE tpcm::core Threads::Threads)
add_test(NAME core COMMAND core_tests)

# Needs Clang, and -fsanitize=fuzzer-no-link in CMAKE_CXX_FLAGS.
add_executable(fuzz_trees EXCLUDE_FROM_ALL fuzz_trees.cpp)
target_link_libraries(fuzz_trees PRIVATE tpcm::core)
target_link_options(fuzz_trees PRIVATE -fsanitize=fuzzer)
