# A project of its own. It takes an installed tpcm, or with -DTPCM_SOURCE=<checkout> builds the core itself.
cmake_minimum_required(VERSION 3.20)
project(tpcm_example LANGUAGES CXX)

if(TPCM_SOURCE)
  add_subdirectory(${TPCM_SOURCE} tpcm EXCLUDE_FROM_ALL)
else()
  find_package(tpcm REQUIRED)
endif()

add_executable(score_variants score_variants.cpp)
target_link_libraries(score_variants PRIVATE tpcm::core)
