// The cloning algorithm as a physicist would tune it: a ring in one machine word, rejection-free
// jumps with tilted rates, systematic resampling, and a population per thread.
//
// Usage: baseline MODEL N_SITES N_CLONES T_MAX DT N_REALIZATIONS S...
// Prints the seconds taken, then each realization's psi over the last four fifths of T_MAX.
#include <chrono>
#include <cmath>
#include <cstdint>
#include <iomanip>
#include <iostream>
#include <map>
#include <string>
#include <utility>
#include <vector>
#ifdef __BMI2__
#include <immintrin.h>
#endif

using Word = std::uint64_t;

// A Weyl sequence, mixed by folding a 128-bit product.
class Random {
    Word counter;

public:
    explicit Random(Word stream) : counter(stream << 44) {}
    Word word() {
        counter += 0xa0761d6478bd642full;
        unsigned __int128 product = (unsigned __int128)counter * (counter ^ 0xe7037ed1a0b428dbull);
        return Word(product >> 64) ^ Word(product);
    }
    std::pair<float, float> normals() {
        for (;;) {
            Word both = word();
            float x = std::int32_t(both >> 32) / 2147483648.f, y = std::int32_t(both) / 2147483648.f;
            float square = x * x + y * y;
            if (square > 0 && square < 1) {
                float scale = std::sqrt(-2 * std::log(square) / square);
                return {scale * x, scale * y};
            }
        }
    }
};

inline float unit(std::uint32_t bits) { return ((bits >> 8) + 0.5f) / 16777216.f; }
inline int ones(Word sites) { return __builtin_popcountll(sites); }

// One of the marked sites, chosen by 32 random bits.
inline Word one_of(Word marked, std::uint32_t bits) {
    int rank = Word(bits) * ones(marked) >> 32;
#ifdef __BMI2__
    return _pdep_u64(Word(1) << rank, marked);
#else
    while (rank--) marked &= marked - 1;
    return marked & -marked;
#endif
}

struct Settings {
    int n_sites, n_clones;
    double t_max, dt, s;
};

// A ring whose observable is the number of jumps. `Rules` gives the escape rate and the jump.
template <class Rules>
struct Activity {
    using Clone = Word;
    int last;
    Word sites;
    float dt, boost;

    explicit Activity(const Settings& given)
        : last(given.n_sites - 1), sites(~Word(0) >> (63 - last)), dt(given.dt), boost(std::exp(-given.s)) {}
    Word from_left(Word n) const { return (n >> last | n << 1) & sites; }
    Word from_right(Word n) const { return (n & 1) << last | n >> 1; }

    Clone first(Random& random) const {
        Word n = 0;
        while (ones(n) < std::lround(Rules::density * (last + 1))) n |= one_of(sites & ~n, random.word());
        return n;
    }
    // In time stretched by the boost, jumps come at the plain rates.
    float mutate(Clone& clone, Random& random) const {
        Word n = clone;
        float remaining = dt * boost, integral = 0;
        for (;;) {
            Word draw = random.word();
            float escape = Rules::escape(*this, n), spent = -std::log(unit(draw >> 32));
            float stay = spent / escape;
            if (stay >= remaining) {
                clone = n;
                return (integral + escape * remaining) * (1 - 1 / boost);
            }
            remaining -= stay;
            integral += spent;
            n ^= Rules::flips(*this, n, draw, random);
        }
    }
};

struct Exclusion {
    static constexpr double density = 0.5;
    static float escape(const Activity<Exclusion>& ring, Word n) { return ones(n ^ ring.from_left(n)); }
    static Word flips(const Activity<Exclusion>& ring, Word n, Word draw, Random&) {
        Word site = one_of(n ^ ring.from_left(n), draw);
        return site | ring.from_right(site);
    }
};

struct East {
    static constexpr double density = 0.5;
    static float escape(const Activity<East>&, Word n) { return ones(n) / 2.f; }
    static Word flips(const Activity<East>& ring, Word n, Word draw, Random&) {
        return one_of(ring.from_left(n), draw);
    }
};

struct FredricksonAndersen {
    static constexpr double density = 0.3;
    static constexpr float up = density, down = 1 - density;
    static float escape(const Activity<FredricksonAndersen>& ring, Word n) {
        return 2 * up * ones(n) + 2 * (down - up) * ones(n & ring.from_left(n));
    }
    static Word flips(const Activity<FredricksonAndersen>& ring, Word n, Word draw, Random& random) {
        Word choice = random.word(), helped = choice >> 63 ? ring.from_left(n) : ring.from_right(n);
        float u = unit(choice);
        bool empties = (1 - u) * down * ones(helped & n) > u * up * ones(helped & ~n);
        return one_of(helped & (empties ? n : ~n), draw);
    }
};

// Exclusion on a half-filled torus of up to 32 x 32 sites. A word holds a row's open bonds: those
// along it in the low half, those to the next row in the high half.
struct Torus {
    struct Clone {
        std::uint32_t rows[32];
    };
    Activity<Exclusion> ring;
    int side;
    explicit Torus(const Settings& given) : ring(given), side(given.n_sites) {}
    int below(int row) const { return row == side - 1 ? 0 : row + 1; }
    Word bonds(const Clone& clone, int row) const {
        Word n = clone.rows[row];
        return (n ^ ring.from_left(n)) | (n ^ clone.rows[below(row)]) << 32;
    }
    Clone first(Random& random) const {
        Clone clone{};
        for (int left = side * side, wanted = left / 2; left--;)
            if (unit(random.word()) * (left + 1) < wanted) --wanted, clone.rows[left / side] |= 1u << left % side;
        return clone;
    }
    float mutate(Clone& clone, Random& random) const {
        int open[32], escape = 0;
        for (int row = 0; row < side; ++row) escape += open[row] = ones(bonds(clone, row));
        float remaining = ring.dt * ring.boost, integral = 0;
        for (;;) {
            Word draw = random.word();
            float spent = -std::log(unit(draw >> 32)), stay = spent / escape;
            if (stay >= remaining) return (integral + escape * remaining) * (1 - 1 / ring.boost);
            remaining -= stay;
            integral += spent;
            int rank = Word(std::uint32_t(draw)) * escape >> 32, row = 0;
            for (int k = 0; k < side; ++k) row += (rank -= open[k]) >= 0;
            Word bond = one_of(bonds(clone, row), random.word()), site = std::uint32_t(bond);
            clone.rows[row] ^= site | ring.from_right(site) | bond >> 32;
            clone.rows[below(row)] ^= bond >> 32;
            for (int near : {row ? row - 1 : side - 1, row, below(row)}) {
                int now = ones(bonds(clone, near));
                escape += now - std::exchange(open[near], now);
            }
        }
    }
};

// A promoter switches at 0.1, and makes protein at 1 or 10, which decays at 1. A counts what is made.
struct Gene {
    struct Clone {
        int is_on, proteins;
    };
    float dt, boost;
    explicit Gene(const Settings& given) : dt(given.dt), boost(std::exp(-given.s)) {}
    Clone first(Random&) const { return {0, 1}; }
    float mutate(Clone& clone, Random& random) const {
        auto [is_on, proteins] = clone;
        float remaining = dt, integral = 0;
        for (;;) {
            Word draw = random.word();
            float making = boost * (is_on ? 10 : 1), escape = making + proteins + 0.1f;
            float stay = -std::log(unit(draw >> 32)) / escape, chance = unit(draw) * escape;
            if (stay >= remaining) {
                clone = {is_on, proteins};
                return (integral + making * remaining) * (1 - 1 / boost);
            }
            remaining -= stay;
            integral += making * stay;
            int is_made = chance < making, is_switched = chance >= making + proteins;
            proteins += 2 * is_made + is_switched - 1;
            is_on ^= is_switched;
        }
    }
};

struct TwoStates {
    using Clone = bool;
    float dt, s;
    explicit TwoStates(const Settings& given) : dt(given.dt), s(given.s) {}
    Clone first(Random& random) const { return random.word() & 1; }
    float mutate(Clone& excited, Random& random) const {
        float remaining = dt, occupied = 0;
        for (;;) {
            float stay = std::log(unit(random.word())) * (excited ? -1 / 0.7f : -1 / 0.3f);
            if (stay >= remaining) return -s * (occupied + excited * remaining);
            occupied += excited * stay;
            remaining -= stay;
            excited = !excited;
        }
    }
};

struct OrnsteinUhlenbeck {
    using Clone = float;
    static constexpr float step = 0.01f, root = 0.1f;
    int n_pairs;
    float s;
    explicit OrnsteinUhlenbeck(const Settings& given) : n_pairs(std::lround(given.dt / step / 2)), s(given.s) {}
    Clone first(Random&) const { return 0; }
    float mutate(Clone& clone, Random& random) const {
        float x = clone, squares = 0;
        for (int pair = 0; pair < n_pairs; ++pair) {
            auto [kick, next_kick] = random.normals();
            float y = (1 - step) * x + root * kick;
            x = (1 - step) * y + root * next_kick;
            squares += y * y + x * x;
        }
        clone = x;
        return -s * step * squares;
    }
};

template <class Process>
double psi(const Settings& given, Word stream) {
    struct Slot {
        typename Process::Clone clone;
        float weight;
    };
    const Process process(given);
    const int size = given.n_clones, n_steps = std::lround(given.t_max / given.dt), burn_in = n_steps / 5;
    Random random(stream);
    std::vector<Slot> parents(size), children(size);
    for (Slot& slot : parents) slot.clone = process.first(random);

    double log_growth = 0;
    for (int step = 0; step < n_steps; ++step) {
        float highest = -INFINITY;
        for (Slot& slot : parents) {
            slot.weight = process.mutate(slot.clone, random);
            highest = slot.weight > highest ? slot.weight : highest;
        }
        double sum = 0;
        for (Slot& slot : parents) sum += slot.weight = std::exp(slot.weight - highest);
        log_growth += step < burn_in ? 0 : highest + std::log(sum / size);

        double due = -unit(random.word()), scale = size / sum;
        int born = 0;
        for (const Slot& slot : parents)
            for (due += slot.weight * scale; born < due && born < size; ++born) children[born] = slot;
        std::swap(parents, children);
    }
    return log_growth / (n_steps - burn_in) / given.dt;
}

int main(int count, char** words) {
    const std::map<std::string, double (*)(const Settings&, Word)> models = {
        {"ssep", psi<Activity<Exclusion>>},
        {"east", psi<Activity<East>>},
        {"fa", psi<Activity<FredricksonAndersen>>},
        {"torus", psi<Torus>},
        {"gene", psi<Gene>},
        {"two_state", psi<TwoStates>},
        {"ornstein_uhlenbeck", psi<OrnsteinUhlenbeck>},
    };
    if (count < 8 || !models.count(words[1])) {
        std::cerr << "usage: baseline MODEL N_SITES N_CLONES T_MAX DT N_REALIZATIONS S...\n";
        return 2;
    }
    const int n_realizations = std::stoi(words[6]), total = n_realizations * (count - 7);
    std::vector<double> samples(total);
    const auto start = std::chrono::steady_clock::now();
#pragma omp parallel for schedule(dynamic)
    for (int k = 0; k < total; ++k) {
        Settings given{std::stoi(words[2]), std::stoi(words[3]), std::stod(words[4]), std::stod(words[5]),
                       std::stod(words[7 + k / n_realizations])};
        samples[k] = models.at(words[1])(given, k);
    }
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
    std::cout << std::setprecision(12) << taken.count() << "\n";
    for (double sample : samples) std::cout << sample << "\n";
}
